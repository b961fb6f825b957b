import pLimit from "p-limit";
import type { Logger } from "pino";
import { toRowEvent } from "../1-capture/event.ts";
import { isWanted } from "../3-dispatch/filter.ts";
import type { Key } from "../3-dispatch/key.ts";
import { loggable } from "../common/logger.ts";
import { Deadline, sleep } from "../common/time.ts";
import { withScope } from "../handler/built-in.ts";
import type { Queryable, RowEvent } from "../handler/define.ts";
import { requestedDelay } from "../handler/outcomes.ts";
import type { ResolvedHandler } from "../handler/resolve.ts";
import { Call } from "./call.ts";
import { toFailure } from "./failure.ts";
import { autocommitDb, inTransaction, leaseLost, type Marks, NotStarted } from "./handler-db.ts";
import { type Books, isTakeover, Ledger } from "./ledger.ts";
import type { Item, JobContents } from "./load.ts";
import { waitForTurn } from "./rate-limit.ts";
import { depthOf, loopError, refuseIfUnrunnable } from "./refuse.ts";
import { type Surroundings, Watch } from "./watch.ts";

/** Is told how one handler's calls go, for metrics. */
export interface Observer {
  called(ms: number): void;
  handled(events: number): void;
  failed(dead: boolean): void;
}

/** What all of a handler's jobs share. */
export interface JobEnvironment extends Books, Surroundings {
  handler: ResolvedHandler;
  handlerId: number;
  table: string;
  workerId: string;
  maxDepth: number;
  log: Logger;
  observer: Observer | undefined;
}

/** Most crashes are no event's fault, so a job is only suspected when it has been through this many. */
const SUSPECT_AFTER_CRASHES = 2;
/** Suspects run one at a time in a process, so that the guilty one takes no other with it. */
const aloneAmongSuspects = pLimit(1);

const YIELD_EVERY_MS = 5;

/** Runs one job's events in turn. Each of them succeeds, fails or is handed back by itself. */
export class Job {
  readonly #env: JobEnvironment;
  readonly #items: readonly Item[];
  readonly #suspected: boolean;
  readonly #ledger: Ledger;
  readonly #leaseHolds: () => boolean;
  #halted: AbortController | undefined;
  #call: Call | undefined;
  readonly #deadline = new Deadline();
  readonly #failedKeys = new Set<Key>();
  /** Keys with a finished event that a crash would bring back. Their next event must wait for a checkpoint. */
  readonly #unsavedKeys = new Set<Key>();
  readonly #tracksKeys: boolean;

  constructor(
    env: JobEnvironment,
    id: string,
    { items, crashes, keysRepeat }: JobContents,
    leaseHolds: () => boolean,
  ) {
    this.#env = env;
    this.#items = items;
    this.#tracksKeys = keysRepeat && !env.handler.transaction;
    this.#suspected = crashes >= SUSPECT_AFTER_CRASHES;
    this.#leaseHolds = leaseHolds;
    const last = items.at(-1)?.index;
    this.#ledger = new Ledger(env, id, last === undefined ? 65_536 : last + 1);
    if (last === undefined) this.#ledger.finished = 65_535;
  }

  /** Lets the running call finish, and hands the rest back. */
  halt(): void {
    this.#halting.abort();
  }

  /** Also asks the running call to stop, since another worker may be running its event. */
  interrupt(): void {
    this.halt();
    this.#call?.abort(leaseLost());
  }

  /** Resolves to whether held events may have become due. Never rejects. */
  async run(): Promise<boolean> {
    const { handler, pace } = this.#env;
    const ledger = this.#ledger;
    const batchSize = this.#suspected ? 1 : handler.batchSize;
    const startedAt = performance.now();
    const watch =
      this.#items.length > batchSize && !this.#suspected
        ? new Watch(this.#env, this.#items, ledger)
        : undefined;

    let yieldedAt = startedAt;
    let yieldedMs = 0;
    let at = 0;
    for (; at < this.#items.length; at += batchSize) {
      const items = this.#items.slice(at, at + batchSize);
      if ((items[0] as Item).index >= ledger.returnFrom) break;
      const since = performance.now();
      watch?.trying(items, since);
      if (since - yieldedAt > YIELD_EVERY_MS) {
        // A handler that never waits would otherwise keep heartbeats and other handlers from running.
        await new Promise(setImmediate);
        yieldedAt = performance.now();
        yieldedMs += yieldedAt - since;
      }
      await (this.#suspected ? aloneAmongSuspects(() => this.#trySuspect(items)) : this.#try(items));
    }
    watch?.stop();
    this.#deadline.dispose();
    pace.record(Math.min(at, this.#items.length), performance.now() - startedAt, yieldedMs);
    await ledger.settle();
    return ledger.eventsHeld;
  }

  get #halting(): AbortController {
    this.#halted ??= new AbortController();
    return this.#halted;
  }

  async #trySuspect(items: readonly Item[]): Promise<void> {
    const { index } = items[0] as Item;
    if (this.#mustStop(index)) return;
    await this.#ledger.suspect(index);
    await this.#try(items);
    await this.#ledger.checkpoint();
  }

  /** If it must, this also hands back the events from `index` on. */
  #mustStop(index: number): boolean {
    if (this.#halted?.signal.aborted || this.#ledger.lost || !this.#leaseHolds()) {
      this.#ledger.returnFrom = Math.min(this.#ledger.returnFrom, index);
    }
    return index >= this.#ledger.returnFrom;
  }

  async #try(given: readonly Item[]): Promise<void> {
    const { database, handler, handlerId, observer } = this.#env;
    const { msPerEvent } = handler;
    const ledger = this.#ledger;
    const first = (given[0] as Item).index;
    const last = (given.at(-1) as Item).index;
    if (this.#mustStop(first)) return;
    const items = this.#failedKeys.size > 0 ? given.filter(({ key }) => !this.#failedKeys.has(key)) : given;

    try {
      // Pushing to an empty array would reserve room for 17, on every call.
      const events = new Array<RowEvent>(items.length);
      let admitted = 0;
      let cause: string | null = null;
      let repeatsKey = false;
      for (const item of items) {
        const event = this.#admit(item);
        if (!event) {
          ledger.skip(item.index);
          continue;
        }
        events[admitted++] = event;
        repeatsKey ||= this.#tracksKeys && this.#unsavedKeys.has(item.key);
        if (depthOf(item.event.cause) > depthOf(cause)) cause = item.event.cause;
      }
      if (admitted < items.length) events.length = admitted;
      if (admitted > 0) {
        if (cause !== null && depthOf(cause) >= this.#env.maxDepth) {
          throw await loopError(database, cause, handlerId);
        }
        if (handler.transaction) {
          await ledger.saveFailures();
        } else if (repeatsKey) {
          this.#unsavedKeys.clear();
          await ledger.checkpoint();
        }
        if (msPerEvent > 0) {
          await waitForTurn(database, { handlerId, events: events.length, msPerEvent }, this.#halting.signal);
        }
        if (this.#mustStop(first)) return;
        const calledAt = observer ? performance.now() : 0;
        try {
          await this.#invoke(events, cause, first, last);
        } finally {
          observer?.called(performance.now() - calledAt);
        }
        observer?.handled(events.length);
        if (this.#tracksKeys) for (const { key } of items) if (key !== null) this.#unsavedKeys.add(key);
      }
    } catch (error) {
      if (error instanceof NotStarted || isTakeover(error)) {
        if (error instanceof NotStarted) await sleep(250);
        ledger.returnFrom = Math.min(ledger.returnFrom, first);
        return;
      }
      // A request to back off is meant for the whole batch, unless it would be the end of one of its events.
      const backsOff =
        requestedDelay(error) !== undefined && items.every(({ attempts }) => attempts + 1 < handler.attempts);
      if (items.length > 1 && !backsOff) {
        const half = Math.ceil(items.length / 2);
        await this.#try(items.slice(0, half));
        await this.#try(items.slice(half));
        return;
      }
      for (const item of items) if (!this.#failedKeys.has(item.key)) this.#fail(item, error);
    }
    ledger.finished = last;
  }

  /** The event to hand to the handler, or undefined if it is to be skipped. */
  #admit(item: Item): RowEvent | undefined {
    const { handler, table } = this.#env;
    if (!isWanted(handler.definition, item.event)) return undefined;
    refuseIfUnrunnable(item, handler.attempts);
    const event = toRowEvent(item.event, table, item.attempts + 1);
    if (!handler.when) return event;
    const verdict: unknown = handler.when(event);
    if (verdict instanceof Promise) {
      verdict.catch(() => {});
      throw new TypeError(
        '"when" returned a promise. It must not be async; make that check in "handle" instead.',
      );
    }
    return verdict ? event : undefined;
  }

  #invoke(events: RowEvent[], cause: string | null, first: number, last: number): Promise<void> {
    const { database, handler, handlerId, workerId, log } = this.#env;
    const call = new Call(events, log);
    this.#call = call;
    const marks = {
      handler: handler.name,
      workerId,
      cause: cause === null ? `${handlerId}` : `${cause},${handlerId}`,
    };
    if (!handler.transaction) {
      return call.run(handler, this.#deadline, () =>
        this.#scoped(autocommitDb(database, call, marks, this.#leaseHolds), events, marks),
      );
    }
    const { readCommitted } = handler.builtIn;
    return inTransaction(
      database,
      call,
      { ...marks, readCommitted },
      this.#ledger.fence(first, last),
      (db) => {
        // The wait for a connection may have been long.
        if (this.#mustStop(first)) throw new NotStarted("the job was halted");
        return call.run(handler, this.#deadline, () => this.#scoped(db, events, marks));
      },
    );
  }

  #scoped(db: Queryable, events: RowEvent[], { cause }: Marks): Queryable {
    const { database, handler } = this.#env;
    const eventId = handler.batchSize === 1 ? events[0]?.id : undefined;
    return withScope(db, {
      database,
      handler: handler.name,
      eventId,
      cause,
      halted: this.#halting.signal,
      calls: new Map(),
    });
  }

  #fail(item: Item, error: unknown): void {
    const { handler, log } = this.#env;
    const failure = toFailure(handler, item, error, !this.#leaseHolds());
    const followers =
      item.key === null ? [] : this.#items.filter(({ key, index }) => key === item.key && index > item.index);
    if (item.key !== null) this.#failedKeys.add(item.key);
    this.#ledger.fail(
      failure,
      followers.map(({ index }) => index),
    );

    const { attempt, delay_ms } = failure;
    this.#env.observer?.failed(delay_ms === undefined);
    const fields = { event: item.event.id, attempt, error: loggable(error) };
    if (delay_ms === undefined)
      log.error(fields, `Event ${item.event.id} is now a dead letter; see \`rowcall dead list\`.`);
    else log.warn(fields, `Event ${item.event.id} failed; retrying in ${(delay_ms / 1000).toFixed(1)} s.`);
  }
}
