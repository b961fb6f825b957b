import { randomInt } from "node:crypto";
import { MAX_TIMER_MS } from "../check.ts";
import { bigintArray } from "../database/binary.ts";
import { type Database, value } from "../database/database.ts";
import { type Key, keyOf } from "../event/key.ts";
import { isWanted } from "../event/select.ts";
import type { Shapes } from "../event/shape.ts";
import type { ResolvedHandler } from "../handler/resolve.ts";
import type { Item, JobContents } from "../run/load.ts";
import { Alarm } from "../time.ts";
import type { Pace } from "./pace.ts";
import { pack } from "./pack.ts";
import { type Page, readPage } from "./page.ts";

export interface DispatcherOptions {
  database: Database;
  shapes: Shapes;
  handler: ResolvedHandler;
  registration: { id: number; fingerprint: string };
  pace: Pace;
  /** How many more jobs this worker could start now. */
  freeSlots(): number;
  /** Runs the jobs that `make` creates for the pool that it is given. `contents` saves loading them again. */
  startJobs(make: (pool: string) => Promise<string[]>, contents?: Map<string, JobContents>): Promise<void>;
  onError(error: unknown): void;
}

const MAX_PAGE_EVENTS = 2000;
/** Reading ahead pays only for a handler that is fast enough to have jobs of this size. */
const READ_AHEAD_FROM = 500;
const AWAIT_KEYS_MS = 50;

const newJobId = (): string => String(randomInt(2 ** 48 - 1));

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
  #failures = 0;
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
    return !this.#wanted && !this.#loop && this.#failures === 0;
  }

  /** There may be new work. Resolves when it has been dispatched, or no slot is free. */
  wake({ held = false } = {}): Promise<void> | undefined {
    this.#wanted = true;
    this.#heldAreDue ||= held;
    if (this.#canStep()) this.#loop ??= this.#run();
    return this.#loop;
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
    try {
      do {
        this.#wanted = false;
        this.stepSince ??= performance.now();
        if (await this.#step()) this.#wanted = true;
        this.stepSince = undefined;
        this.#failures = 0;
      } while (this.#canStep());
    } catch (error) {
      this.#options.onError(error);
      this.#nextPage = undefined;
      this.#wanted = false;
      this.#wakeIn(Math.min(50 * 2 ** this.#failures++, 2000));
    } finally {
      this.#loop = undefined;
    }
  }

  #wakeIn(ms: number | null): void {
    clearTimeout(this.#timer);
    if (ms !== null) this.#timer = setTimeout(() => this.wake(), Math.min(ms + 1, MAX_TIMER_MS)).unref();
  }

  /** Opening a huge window can outlast any fixed limit, so the limit grows with each failure. */
  get #timeoutMs(): number {
    return 20_000 * 2 ** Math.min(this.#failures, 6);
  }

  /** Resolves to true if there may be more to do. Held events and the log take turns, so neither starves. */
  async #step(): Promise<boolean> {
    const { database, shapes, registration, pace, freeSlots } = this.#options;
    const slots = freeSlots();
    this.#heldHadLastTurn = this.#heldAreDue && !this.#heldHadLastTurn;
    if (this.#heldHadLastTurn) {
      this.#heldAreDue = false;
      await this.#promote(slots);
      return true;
    }

    const limit = Math.min(Math.max(slots * pace.maxJobSize, this.#lookAhead), MAX_PAGE_EVENTS);
    const early = await this.#nextPage;
    this.#nextPage = undefined;
    const page = early ?? (await readPage(database, shapes, registration, limit, this.#timeoutMs));
    if (!page) return false;
    this.#awaitsJob = page.barred || page.backfilling;
    if (page.to !== null) {
      if (page.more && pace.maxJobSize >= READ_AHEAD_FROM && !this.#mayAwaitJob) {
        // It is no larger than a job, so whichever slot comes free first can take it all.
        this.#nextPage = readPage(
          database,
          shapes,
          registration,
          pace.maxJobSize,
          this.#timeoutMs,
          page.to,
        ).catch(() => undefined);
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
    const { database, handler, registration, pace, freeSlots, startJobs } = this.#options;
    const { definition } = handler;
    const wanted = page.events
      .filter((event) => isWanted(definition, event))
      .map((event): Item => ({ index: 0, event, key: keyOf(definition, event), attempts: 0, strikes: 0 }));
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
    const ids = jobs.map(newJobId);
    const all = ([] as Item[]).concat(...jobs, rest);
    const contents = new Map<string, JobContents>();

    let moved = false;
    await startJobs(async (pool) => {
      const blockedKeys = await value<number[] | null>(
        database,
        "select rowcall.dispatch($1, $2, $3, $4, $5, $6, $7, $8, $9)",
        [
          registration.id,
          registration.fingerprint,
          page.from,
          page.to,
          bigintArray(all, ({ event }) => Number(event.id)),
          bigintArray(all, ({ key }) => key),
          ids,
          jobs.map((job) => job.length),
          pool,
        ],
        { name: "rowcall_dispatch", timeoutMs: this.#timeoutMs },
      );
      if (!blockedKeys) return [];
      moved = true;
      this.moves++;
      if (rest.length > 0) this.#heldAreDue = true;
      const blocked = new Set<Key>(blockedKeys);
      for (const [at, job] of jobs.entries()) {
        const items = blocked.size > 0 ? job.filter(({ key }) => !blocked.has(key)) : job;
        let index = 0;
        for (const item of items) item.index = ++index;
        if (index > 0) contents.set(ids[at] as string, { items, crashes: 0, keysRepeat: repeats });
      }
      return [...contents.keys()];
    }, contents);
    return moved ? contents.size : undefined;
  }

  async #promote(slots: number): Promise<void> {
    const { database, registration, pace, startJobs } = this.#options;
    await startJobs(async (pool) => {
      const ids = await value<string[]>(
        database,
        "select rowcall.promote($1, $2, $3, $4, $5, $6)",
        [
          registration.id,
          registration.fingerprint,
          Array.from({ length: slots }, newJobId),
          pace.minJobSize,
          pace.maxJobSize,
          pool,
        ],
        { name: "rowcall_promote", timeoutMs: this.#timeoutMs },
      );
      if (ids.length > 0) this.moves++;
      return ids;
    });
  }

  /** Runs only when the log is drained, and leaves a slot for live events if there is more than one. */
  async #backfill(): Promise<boolean> {
    const { database, handler, registration, pace, freeSlots } = this.#options;
    const slots = freeSlots() - (handler.concurrency > 1 ? 1 : 0);
    if (slots <= 0) return false;
    await database.rows(
      "select rowcall.backfill_step($1, $2)",
      [registration.id, Math.min(slots * pace.maxJobSize, 5000)],
      {
        timeoutMs: this.#timeoutMs,
      },
    );
    return true;
  }
}
