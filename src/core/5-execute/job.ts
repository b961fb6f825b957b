import pLimit from "p-limit";
import type { Probe } from "../3-dispatch/brake.ts";
import { JOB_TARGET_MS } from "../3-dispatch/job-size.ts";
import type { Key } from "../3-dispatch/key.ts";
import type { Item } from "../3-dispatch/pack.ts";
import { codeOf } from "../common/errors.ts";
import { sleep } from "../common/time.ts";
import type { HandlerContext } from "../context.ts";
import type { RowEvent } from "../handler/define.ts";
import { isPermanent, requestedDelay } from "../handler/outcomes.ts";
import { admit, causeOf, depthOf, loopError, mendTimer } from "./admit.ts";
import { Call } from "./call.ts";
import { Chain } from "./chain.ts";
import { type Claim, isTakeover } from "./claim.ts";
import { NotStarted } from "./connection.ts";
import { FailedEvents } from "./failed-events.ts";
import { Halving } from "./halving.ts";
import { leaseLost } from "./handler-db.ts";
import { invoke } from "./invoke.ts";
import { type JobHome, Progress } from "./progress.ts";
import { waitForTurn } from "./rate-limit.ts";
import { withinConcurrency } from "./shared-limit.ts";

/** Most crashes are no event's fault, so a job's events run alone only when it has been through this many. */
const ALONE_AFTER_CRASHES = 2;
/** Such events run one at a time in a process, so that the one that crashes it takes no other with it. */
const alone = pLimit(1);

/**
 * Above read committed, Rowcall's own writes to a job can be what makes its transaction fail to serialize, and
 * Postgres does not say whose they were. So it is run again this often before that counts as an attempt.
 */
const FREE_RERUNS = 10;

const YIELD_EVERY_MS = 5;
const CHECK_EVERY_MS = 50;

/** An ORM may have wrapped the error. */
const failedToSerialize = (error: unknown): boolean =>
  [error, (error as Error | null | undefined)?.cause].some((one) => codeOf(one) === "40001");

/** Runs one job's events in order. Each of them succeeds, fails or is handed back by itself. */
export class Job {
  readonly #context: HandlerContext;
  readonly #home: JobHome;
  readonly #claim: Claim;
  readonly #progress: Progress;
  readonly #leaseHolds: () => boolean;
  readonly #halted = new AbortController();
  readonly #failed: FailedEvents;
  readonly #chain: Chain;
  /** Keys with a finished event that a crash would bring back. Their next event must wait for a checkpoint. */
  readonly #unsavedKeys = new Set<Key>();
  readonly #probe: Probe | undefined;
  /** Whether the events in hand are that probe. */
  #probing = false;
  #waitsForTurn = false;
  #call: Call | undefined;

  constructor(home: JobHome, claim: Claim, leaseHolds: () => boolean, probe?: Probe) {
    this.#context = home.context;
    this.#home = home;
    this.#claim = claim;
    this.#leaseHolds = leaseHolds;
    this.#progress = new Progress(home, claim);
    this.#failed = new FailedEvents(home, claim, this.#progress);
    this.#probe = probe;
    this.#chain = new Chain(home.context);
  }

  /** Lets the running call finish, and hands the rest back. */
  halt(): void {
    this.#halted.abort();
  }

  /** The brake is on, so a turn under the rate limit is no longer worth waiting for. */
  braked(): void {
    if (this.#waitsForTurn) this.halt();
  }

  /** Also asks the running call to stop, since another worker may be running its event. */
  interrupt(): void {
    this.halt();
    this.#call?.abort(leaseLost());
  }

  /** Rejects only if what became of its events could not be saved. */
  async run(): Promise<void> {
    const { items, crashes } = this.#claim;
    const [{ handler }, { jobSize, brake }, progress] = [this.#context, this.#home, this.#progress];
    const runsAlone = crashes >= ALONE_AFTER_CRASHES;
    let batchSize = 1;
    const startedAt = performance.now();
    let [at, calledAt, yieldedAt] = [0, startedAt, startedAt];

    let [checkedAt, gaveWay] = [startedAt, false];
    const check = (): void => {
      this.#call?.timeOutAfter(handler.timeoutMs);
      // A job that is stuck or overruns frees the keys before this event and hands back the events after it.
      const [next, now] = [items[at + batchSize], performance.now()];
      const slow = calledAt <= checkedAt && now - calledAt > 4 * jobSize.msPerEvent * batchSize;
      // When the process or the disk pauses, every call is slow, and no slot would do better.
      const stuck = slow && (this.#home.free > 0 || this.#home.calledAt > checkedAt);
      checkedAt = now;
      const overruns = now - startedAt > 2 * JOB_TARGET_MS;
      const hasOthers = next ? next.index < progress.returnFrom : at > 0;
      if (!hasOthers || gaveWay || runsAlone || !(stuck || overruns)) return;
      gaveWay = true;
      if (next) progress.handBackFrom(next.index);
      void progress.settle();
    };
    const checking = setInterval(check, Math.min(CHECK_EVERY_MS, handler.timeoutMs));

    for (; at < items.length && (items[at] as Item).index < progress.returnFrom; at += batchSize) {
      this.#probing = brake.on && this.#probe !== undefined && this.#probe.calls < this.#probe.mostCalls;
      batchSize = runsAlone || this.#probing ? 1 : handler.batchSize;
      calledAt = this.#home.calledAt = performance.now();
      if (calledAt - Math.max(yieldedAt, this.#chain.endedAt) > YIELD_EVERY_MS) {
        // A handler that never waits would otherwise keep heartbeats and other handlers from running.
        await new Promise(setImmediate);
        yieldedAt = performance.now();
      }
      const batch = items.slice(at, at + batchSize);
      const halving = batch.length > 1 ? new Halving(handler.attempts) : undefined;
      await withinConcurrency(handler, () =>
        runsAlone ? alone(() => this.#tryAlone(batch)) : this.#try(batch, halving),
      );
    }
    clearInterval(checking);
    if (!this.#probe) jobSize.record(Math.min(at, items.length), performance.now() - startedAt);
    await Promise.all([progress.settle(), this.#chain.close()]);
    if (progress.error) throw progress.error;
  }

  /** If it must, this also hands back the events from `index` on. */
  #mustStop(index: number): boolean {
    const braked = this.#home.brake.on && !this.#probing;
    if (braked || this.#halted.signal.aborted || this.#progress.lost || !this.#leaseHolds())
      this.#progress.handBackFrom(index);
    return index >= this.#progress.returnFrom;
  }

  async #tryAlone(items: readonly Item[]): Promise<void> {
    const { index } = items[0] as Item;
    if (this.#mustStop(index)) return;
    await this.#progress.noteStart(index);
    await this.#try(items);
    await this.#progress.checkpoint();
  }

  /** Makes one call for these events or, if that fails, for each half of them. */
  async #try(given: readonly Item[], halving?: Halving, reruns = 0): Promise<void> {
    const first = (given[0] as Item).index;
    const last = (given.at(-1) as Item).index;
    if (this.#mustStop(first)) return;
    const { keys } = this.#failed;
    const items = keys.size > 0 ? given.filter(({ key }) => !keys.has(key)) : given;
    const called: RowEvent[] = [];
    try {
      await this.#handle(items, first, last, called);
      if (called.length > 0) halving?.succeeded();
    } catch (error) {
      if (reruns < FREE_RERUNS && this.#context.handler.transaction && failedToSerialize(error)) {
        await sleep(Math.random() * 2 ** reruns, this.#halted.signal);
        return this.#try(given, halving, reruns + 1);
      }
      if (error instanceof NotStarted || isTakeover(error)) {
        if (error instanceof NotStarted && (error.cause || !this.#home.brake.on)) {
          if (error.cause) this.#context.health.failed(error.cause);
          await sleep(250, this.#halted.signal);
        }
        return this.#progress.handBackFrom(first);
      }
      // An error from before the call belongs to one event, which halving finds at no cost to the others.
      const events = new Map(called.map((event) => [event.id, event]));
      const failed = events.size > 0 ? items.filter(({ event }) => events.has(event.id)) : items;
      const failsWhole = events.size > 0 ? (halving?.failsWhole(failed, error) ?? true) : items.length === 1;
      if (!failsWhole) {
        const half = Math.ceil(items.length / 2);
        await this.#try(items.slice(0, half), halving);
        return this.#try(items.slice(half), halving);
      }
      const gaveUp = events.size > 0 && this.#call?.heedsStopping === true && this.#context.stopping.aborted;
      const [probe, interrupted] = [this.#probing, gaveUp || !this.#leaseHolds()];
      for (const item of failed)
        this.#failed.add(item, error, { given: events.get(item.event.id), probe, interrupted });
      // One bad row is enough to fail a batch, but a request to wait is meant for all of it.
      const blamed = requestedDelay(error) === undefined ? failed.slice(0, 1) : failed;
      if (events.size > 0 && !interrupted && !isPermanent(error))
        for (const item of blamed) this.#home.brake.failed(item, error);
    }
    this.#progress.finished = last;
    this.#context.health.moved = true;
  }

  /** If it comes to a call, its events are added to `called`. */
  async #handle(items: readonly Item[], first: number, last: number, called: RowEvent[]): Promise<void> {
    const { sql, handler, registration, config, observer } = this.#context;
    const handlerId = registration.id;
    const events: RowEvent[] = [];
    let cause: string | null = null;
    let repeatsKey = false;
    for (const item of items) {
      const badTime = item.waited?.badTime;
      if (badTime) await mendTimer(this.#context, item, badTime);
      const event = badTime ? undefined : admit(this.#context, item, this.#claim.keptFor);
      if (!event) {
        this.#progress.skip(item.index);
        continue;
      }
      events.push(event);
      repeatsKey ||= this.#claim.keysRepeat && this.#unsavedKeys.has(item.key);
      if (item.event.cause !== null && depthOf(causeOf(item)) > depthOf(cause)) cause = item.event.cause;
    }
    if (events.length === 0) return;
    if (cause !== null && depthOf(cause) >= (config.maxDepth ?? 50))
      throw await loopError(sql, cause, handlerId);

    if (handler.transaction) {
      await this.#progress.saveFailures();
    } else if (repeatsKey) {
      this.#unsavedKeys.clear();
      await this.#progress.checkpoint();
    }
    if (handler.msPerEvent > 0) {
      this.#waitsForTurn = true;
      await waitForTurn(this.#context, events.length, this.#halted.signal).finally(() => {
        this.#waitsForTurn = false;
      });
    }
    if (this.#mustStop(first)) throw new NotStarted("the job was halted");

    called.push(...events);
    if (this.#probing && this.#probe) this.#probe.calls++;
    const calledAt = observer ? performance.now() : 0;
    this.#call = new Call(this.#context, events, this.#home.hooks);
    try {
      await invoke(this.#context, this.#call, {
        cause: cause === null ? `${handlerId}` : `${cause},${handlerId}`,
        halted: this.#halted.signal,
        leaseHolds: this.#leaseHolds,
        chain: this.#chain,
        completion: handler.transaction ? this.#progress.completion(first, last) : undefined,
        mustStop: () => this.#mustStop(first),
      });
    } finally {
      observer?.called(performance.now() - calledAt);
      if (this.#call.terminated) await this.#call.terminated;
    }
    this.#home.brake.succeeded();
    observer?.handled(events.length);
    if (this.#claim.keysRepeat && !handler.transaction)
      for (const { key } of items) if (key !== null) this.#unsavedKeys.add(key);
  }
}
