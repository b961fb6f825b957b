import type { LoggedEvent } from "../1-capture/event.ts";
import type { Item, JobContents } from "../5-execute/load.ts";
import { MAX_TIMER_MS } from "../common/check.ts";
import { Alarm } from "../common/time.ts";
import type { ResolvedHandler } from "../handler/resolve.ts";
import { type Cursor, newJobId } from "./cursor.ts";
import { isWanted } from "./filter.ts";
import { keyOf } from "./key.ts";
import type { Pace } from "./pace.ts";
import { pack } from "./pack.ts";
import type { Page } from "./page.ts";

export interface DispatcherOptions {
  cursor: Cursor;
  handler: ResolvedHandler;
  pace: Pace;
  /** How many more jobs this worker could start now. */
  freeSlots(): number;
  /** Runs the jobs that `make` creates for the pool that it is given. `contents` saves loading them again. */
  startJobs(make: (pool: string) => Promise<string[]>, contents?: Map<string, JobContents>): Promise<void>;
  /** Runs up to `count` jobs that another worker left. Resolves to whether there were that many. */
  recoverJobs(count: number): Promise<boolean>;
  onError(error: unknown): void;
}

const MAX_PAGE_EVENTS = 2000;
/** Reading ahead pays only for a handler that is fast enough to have jobs of this size. */
const READ_AHEAD_FROM = 500;
const AWAIT_KEYS_MS = 50;

/**
 * Follows one handler's cursor and turns its events into jobs. It takes only what this worker has room
 * for, so a backlog waits in the log, costs other handlers nothing, and is shared by whoever is free.
 * Live delivery and catching up are the same loop; a notification only wakes it.
 */
export class Dispatcher {
  /** Grows whenever it moves the cursor or makes a job. */
  moves = 0;
  readonly #options: DispatcherOptions;
  #wanted = false;
  #loop: Promise<void> | undefined;
  #timer: NodeJS.Timeout | undefined;
  /** Whether the last look found at most one event, so that the next may well find just one. */
  #trickling = false;
  #unclaimedJobs = 0;
  #heldAreDue = false;
  #heldHadLastTurn = false;
  /** The least to read, which grows while what is read cannot fill the free slots. */
  #lookAhead = 0;
  /** Whether the last look found work that can start only when a job ends. */
  #awaitsJob = false;
  readonly #mayAwaitJob: boolean;
  /** In a backlog, the page after this one is read while this one runs. */
  #nextPage: Promise<Page | undefined> | undefined;
  #lastKeys: { has(key: number): boolean } = new Set();
  readonly #jobEnded = new Alarm();
  #stopped = false;

  constructor(options: DispatcherOptions) {
    const { order, on } = options.handler.definition;
    this.#options = options;
    this.#mayAwaitJob = order === "table" || on.includes("truncate");
  }

  /** When the step that is under way, or the first of a run of failed ones, began. */
  stepSince: number | undefined;

  /** Whether its last look found nothing more to do. */
  get quiet(): boolean {
    return !this.#wanted && !this.#loop && this.#options.cursor.failures === 0;
  }

  /** There may be new work. Resolves when it has been dispatched, or no slot is free. */
  wake({ held = false } = {}): Promise<void> | undefined {
    this.#wanted = true;
    this.#heldAreDue ||= held;
    if (this.#canStep()) this.#loop ??= this.#run();
    return this.#loop;
  }

  /** Other workers have left this many jobs. They are started from here, so that no slot is given twice. */
  jobsUnclaimed(count: number): void {
    this.#unclaimedJobs = count;
    if (count > 0) this.wake();
  }

  /** `held` says that held events may have become due. */
  jobEnded(held: boolean): void {
    this.#jobEnded.ring();
    // A step that is under way may be about to find that it must wait for this very job.
    if (held || this.#wanted || this.#awaitsJob || (this.#loop && this.#mayAwaitJob)) this.wake({ held });
  }

  async stop(): Promise<void> {
    this.#stopped = true;
    await this.#loop;
    clearTimeout(this.#timer);
  }

  #canStep(): boolean {
    return this.#wanted && !this.#stopped && this.#options.freeSlots() > 0;
  }

  async #run(): Promise<void> {
    const { cursor, onError } = this.#options;
    try {
      do {
        this.#wanted = false;
        this.stepSince ??= performance.now();
        if (await this.#step()) this.#wanted = true;
        this.stepSince = undefined;
        cursor.failures = 0;
      } while (this.#canStep());
    } catch (error) {
      onError(error);
      this.#nextPage = undefined;
      this.#wanted = false;
      this.#wakeIn(Math.min(50 * 2 ** cursor.failures++, 2000));
    } finally {
      this.#loop = undefined;
    }
  }

  #wakeIn(ms: number | null): void {
    clearTimeout(this.#timer);
    if (ms !== null) this.#timer = setTimeout(() => this.wake(), Math.min(ms + 1, MAX_TIMER_MS)).unref();
  }

  /** Resolves to true if there may be more to do. Held events and the log take turns, so neither starves. */
  async #step(): Promise<boolean> {
    const { cursor, pace, freeSlots, recoverJobs } = this.#options;
    const slots = freeSlots();
    if (this.#unclaimedJobs > 0) {
      const count = Math.min(this.#unclaimedJobs, slots);
      this.#unclaimedJobs -= count;
      if (!(await recoverJobs(count))) this.#unclaimedJobs = 0;
      return true;
    }

    this.#heldHadLastTurn = this.#heldAreDue && !this.#heldHadLastTurn;
    if (this.#heldHadLastTurn) {
      this.#heldAreDue = false;
      await this.#promote(slots);
      return true;
    }

    const limit = Math.min(Math.max(slots * pace.maxJobSize, this.#lookAhead), MAX_PAGE_EVENTS);
    const early = await this.#nextPage;
    this.#nextPage = undefined;
    const page = early ?? (await (this.#trickling ? this.#take(limit) : cursor.read(limit)));
    if (!page) return false;
    this.#awaitsJob = page.barred || page.backfilling;
    this.#trickling = page.events.length <= 1 && !page.more;
    if (page.to !== null) {
      if (page.more && pace.maxJobSize >= READ_AHEAD_FROM && !this.#mayAwaitJob) {
        // It is no larger than a job, so whichever slot comes free first can take it all.
        this.#nextPage = cursor.read(pace.maxJobSize, page.to).catch(() => undefined);
      }
      const jobs = await this.#dispatch(page, early !== undefined);
      if (jobs === undefined) {
        this.#nextPage = undefined;
        return true;
      }
      const starved = page.more && page.events.length === limit && jobs < slots;
      this.#lookAhead = starved ? limit * 4 : 0;
    }

    if (page.dueMs !== null && page.dueMs <= 0) this.#heldAreDue = true;
    else this.#wakeIn(page.dueMs);
    if (page.barred) return this.#heldAreDue;
    if (page.backfilling && !page.more) return (await this.#backfill()) || this.#heldAreDue;
    return page.more || this.#heldAreDue;
  }

  #toItem(event: LoggedEvent): Item {
    return { index: 1, event, key: keyOf(this.#options.handler.definition, event), attempts: 0, strikes: 0 };
  }

  /** Starts a lone event's job in the query that reads it, if that can be done. Otherwise gives the page. */
  async #take(limit: number): Promise<Page | undefined> {
    const { cursor, startJobs } = this.#options;
    const contents = new Map<string, JobContents>();
    let left: Page | undefined;
    await startJobs(async (pool) => {
      const id = newJobId();
      const { taken, page } = await cursor.take(limit, id, pool);
      left = page;
      if (!taken) return [];
      this.moves++;
      contents.set(id, { items: [this.#toItem(taken)], crashes: 0, keysRepeat: false });
      return [id];
    }, contents);
    return left;
  }

  /** Waiting a moment for the jobs that have a page's keys is far cheaper than holding its events. */
  async #awaitKeys(events: readonly Item[]): Promise<void> {
    const { handler, freeSlots } = this.#options;
    const sample = events.slice(0, 16);
    if (sample.filter(({ key }) => key !== null && this.#lastKeys.has(key)).length * 2 <= sample.length)
      return;
    const until = performance.now() + AWAIT_KEYS_MS;
    while (freeSlots() < handler.concurrency && performance.now() < until)
      await this.#jobEnded.wait(until - performance.now());
  }

  /** Resolves to the number of jobs made, or undefined if another worker was first or the slots are gone. */
  async #dispatch(page: Page, readAhead: boolean): Promise<number | undefined> {
    const { cursor, handler, pace, freeSlots, startJobs } = this.#options;
    const wanted = page.events
      .filter((event) => isWanted(handler.definition, event))
      .map((event) => this.#toItem(event));
    if (readAhead) await this.#awaitKeys(wanted);
    if (freeSlots() === 0) return undefined;
    const { minJobSize, maxJobSize } = pace;
    const { jobs, rest, keys, repeats } = pack(wanted, {
      jobs: freeSlots(),
      minJobSize,
      maxJobSize,
      interleave: handler.concurrency > 1,
    });
    this.#lastKeys = keys;
    const byId = new Map(jobs.map((job) => [newJobId(), job]));
    const contents = new Map<string, JobContents>();

    let moved = false;
    await startJobs(async (pool) => {
      const blockedKeys = await cursor.dispatch(page, byId, rest, pool);
      if (!blockedKeys) return [];
      moved = true;
      this.moves++;
      if (rest.length > 0) this.#heldAreDue = true;
      const blocked = new Set(blockedKeys);
      for (const [id, job] of byId) {
        const items = blocked.size > 0 ? job.filter(({ key }) => !blocked.has(key)) : job;
        let index = 0;
        for (const item of items) item.index = ++index;
        if (index > 0) contents.set(id, { items, crashes: 0, keysRepeat: repeats });
      }
      return [...contents.keys()];
    }, contents);
    return moved ? contents.size : undefined;
  }

  async #promote(slots: number): Promise<void> {
    const { cursor, pace, startJobs } = this.#options;
    await startJobs(async (pool) => {
      const ids = await cursor.promote(slots, pace, pool);
      if (ids.length > 0) this.moves++;
      return ids;
    });
  }

  /** Runs only when the log is drained, and leaves a slot for live events if there is more than one. */
  async #backfill(): Promise<boolean> {
    const { cursor, handler, pace, freeSlots } = this.#options;
    const slots = freeSlots() - (handler.concurrency > 1 ? 1 : 0);
    if (slots <= 0) return false;
    await cursor.backfill(Math.min(slots * pace.maxJobSize, 5000));
    return true;
  }
}
