import pLimit from "p-limit";
import { JOB_TARGET_MS, type JobSize } from "../3-dispatch/job-size.ts";
import type { Key } from "../3-dispatch/key.ts";
import type { Item } from "../3-dispatch/pack.ts";
import { codeOf } from "../common/errors.ts";
import { loggable } from "../common/logger.ts";
import { sleep } from "../common/time.ts";
import type { HandlerContext } from "../context.ts";
import { withScope } from "../handler/built-in.ts";
import type { Queryable, RowEvent } from "../handler/define.ts";
import { requestedDelay } from "../handler/outcomes.ts";
import { admit, depthOf, loopError, mendTimer, SetAside } from "./admit.ts";
import { Call } from "./call.ts";
import { type Claim, isTakeover } from "./claim.ts";
import { toFailure } from "./failure.ts";
import { autocommitDb, inTransaction, leaseLost } from "./handler-db.ts";
import { type JobHome, Progress } from "./progress.ts";
import { waitForTurn } from "./rate-limit.ts";
import { withinConcurrency } from "./shared-limit.ts";
import { NotStarted } from "./transaction.ts";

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
  readonly #jobSize: JobSize;
  readonly #claim: Claim;
  readonly #progress: Progress;
  readonly #leaseHolds: () => boolean;
  readonly #halted = new AbortController();
  readonly #failedKeys = new Set<Key>();
  /** Keys with a finished event that a crash would bring back. Their next event must wait for a checkpoint. */
  readonly #unsavedKeys = new Set<Key>();
  #call: Call | undefined;

  constructor(home: JobHome, claim: Claim, leaseHolds: () => boolean) {
    this.#context = home.context;
    this.#jobSize = home.jobSize;
    this.#claim = claim;
    this.#leaseHolds = leaseHolds;
    this.#progress = new Progress(home, claim);
  }

  /** Lets the running call finish, and hands the rest back. */
  halt(): void {
    this.#halted.abort();
  }

  /** Also asks the running call to stop, since another worker may be running its event. */
  interrupt(): void {
    this.halt();
    this.#call?.abort(leaseLost());
  }

  /** Rejects only if what became of its events could not be saved. */
  async run(): Promise<void> {
    const { items, crashes } = this.#claim;
    const [{ handler }, jobSize, progress] = [this.#context, this.#jobSize, this.#progress];
    const runsAlone = crashes >= ALONE_AFTER_CRASHES;
    const batchSize = runsAlone ? 1 : handler.batchSize;
    const startedAt = performance.now();
    let [at, calledAt, yieldedAt] = [0, startedAt, startedAt];

    const check = (): void => {
      this.#call?.timeOutAfter(handler.timeoutMs);
      // A job that is stuck or overruns hands its other events back, so that they need not wait for this one.
      const [next, now] = [items[at + batchSize], performance.now()];
      const stuck = now - calledAt > Math.max(CHECK_EVERY_MS, 4 * jobSize.msPerEvent * batchSize);
      const overruns = now - startedAt > 2 * JOB_TARGET_MS;
      if (!next || next.index >= progress.returnFrom || runsAlone || !(stuck || overruns)) return;
      progress.handBackFrom(next.index);
      void progress.settle();
    };
    const checking = setInterval(check, Math.min(CHECK_EVERY_MS, handler.timeoutMs));

    for (; at < items.length && (items[at] as Item).index < progress.returnFrom; at += batchSize) {
      calledAt = performance.now();
      if (calledAt - yieldedAt > YIELD_EVERY_MS) {
        // A handler that never waits would otherwise keep heartbeats and other handlers from running.
        await new Promise(setImmediate);
        yieldedAt = performance.now();
      }
      const batch = items.slice(at, at + batchSize);
      await withinConcurrency(handler, () =>
        runsAlone ? alone(() => this.#tryAlone(batch)) : this.#try(batch),
      );
    }
    clearInterval(checking);
    jobSize.record(Math.min(at, items.length), performance.now() - startedAt);
    await progress.settle();
    if (progress.error) throw progress.error;
  }

  /** If it must, this also hands back the events from `index` on. */
  #mustStop(index: number): boolean {
    if (this.#halted.signal.aborted || this.#progress.lost || !this.#leaseHolds())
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
  async #try(given: readonly Item[], reruns = 0): Promise<void> {
    const first = (given[0] as Item).index;
    const last = (given.at(-1) as Item).index;
    if (this.#mustStop(first)) return;
    const items = this.#failedKeys.size > 0 ? given.filter(({ key }) => !this.#failedKeys.has(key)) : given;
    try {
      await this.#handle(items, first, last);
    } catch (error) {
      if (reruns < FREE_RERUNS && this.#context.handler.transaction && failedToSerialize(error)) {
        await sleep(Math.random() * 2 ** reruns, this.#halted.signal);
        return this.#try(given, reruns + 1);
      }
      if (error instanceof NotStarted || isTakeover(error)) {
        if (error instanceof NotStarted) {
          if (error.cause) this.#context.health.failed(error.cause);
          await sleep(250, this.#halted.signal);
        }
        return this.#progress.handBackFrom(first);
      }
      // A request to back off is meant for the whole batch, unless it would be the end of one of its events.
      const backsOff =
        requestedDelay(error) !== undefined &&
        items.every(({ attempts }) => attempts + 1 < this.#context.handler.attempts);
      if (items.length > 1 && !backsOff) {
        const half = Math.ceil(items.length / 2);
        await this.#try(items.slice(0, half));
        return this.#try(items.slice(half));
      }
      for (const item of items) if (!this.#failedKeys.has(item.key)) this.#fail(item, error);
    }
    this.#progress.finished = last;
    this.#context.health.moved = true;
  }

  async #handle(items: readonly Item[], first: number, last: number): Promise<void> {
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
      if (depthOf(item.event.cause) > depthOf(cause)) cause = item.event.cause;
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
    if (handler.msPerEvent > 0) await waitForTurn(this.#context, events.length, this.#halted.signal);
    if (this.#mustStop(first)) throw new NotStarted("the job was halted");

    const calledAt = observer ? performance.now() : 0;
    try {
      await this.#invoke(events, cause === null ? `${handlerId}` : `${cause},${handlerId}`, first, last);
    } finally {
      observer?.called(performance.now() - calledAt);
    }
    observer?.handled(events.length);
    if (this.#claim.keysRepeat && !handler.transaction)
      for (const { key } of items) if (key !== null) this.#unsavedKeys.add(key);
  }

  #invoke(events: RowEvent[], cause: string, first: number, last: number): Promise<void> {
    const { database, handler } = this.#context;
    const call = new Call(this.#context, events);
    this.#call = call;
    const run = (openDb: () => Queryable): Promise<void> =>
      call.run(() =>
        withScope(openDb(), {
          database,
          handler: handler.name,
          eventId: handler.batchSize === 1 ? events[0]?.id : undefined,
          cause,
          halted: this.#halted.signal,
          calls: new Map(),
        }),
      );
    if (!handler.transaction) return run(() => autocommitDb(this.#context, call, cause, this.#leaseHolds));
    return inTransaction(
      this.#context,
      call,
      { cause, completion: this.#progress.completion(first, last) },
      (db) => {
        // The wait for a connection may have been long.
        if (this.#mustStop(first)) throw new NotStarted("the job was halted");
        return run(() => db);
      },
    );
  }

  #fail(item: Item, error: unknown): void {
    const { handler, logger, observer } = this.#context;
    const { key, index, event } = item;
    const followers =
      key === null
        ? []
        : this.#claim.items
            .filter((other) => other.key === key && other.index > index)
            .map(({ index }) => index);
    if (key !== null) this.#failedKeys.add(key);
    if (error instanceof SetAside) return void this.#progress.fail({ index, set_aside: true }, followers);

    const failure = toFailure(handler, item, error, !this.#leaseHolds());
    this.#progress.fail(failure, followers);
    const { attempt, delay_ms } = failure;
    observer?.failed(delay_ms === undefined);
    const fields = { event: event.id, attempt, error: loggable(error) };
    if (delay_ms === undefined)
      logger.error(fields, `Event ${event.id} is now a dead letter; see \`rowcall dead list\`.`);
    else logger.warn(fields, `Event ${event.id} failed; retrying in ${(delay_ms / 1000).toFixed(1)} s.`);
  }
}
