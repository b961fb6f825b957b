import type { Slots } from "../5-execute/slots.ts";
import { ignore } from "../common/errors.ts";
import { loggable } from "../common/logger.ts";
import { sleep, within } from "../common/time.ts";
import type { WorkerContext } from "../context.ts";
import { type Blocker, blame, findBlockers } from "../database/blockers.ts";
import { type Sql, value } from "../database/database.ts";
import type { Lease } from "./lease.ts";

/** Why a handler has not moved for a lease. */
export interface Stall {
  reason: string;
  /** Whether it is only that its calls are slow. A restart would not help then. */
  slow: boolean;
}

/** What rowcall.due returns. */
interface Due {
  unread: number[];
  queued: number[];
  lockers: [handlerId: number, ...xids: string[]][];
}

/** A handler that has had work, and has not moved, since a time. */
interface Suspect {
  since: number;
  /** Since when it has had events that no worker has taken. */
  dueSince?: number;
  errorsBefore: number;
  /** Remembered, since a query that gives up and tries again is not always seen waiting. */
  blockers: Blocker[];
}

const REPEAT_AFTER_MS = 60_000;

/**
 * Finds the handlers that have work and do not move. It goes by what the database says is due, so that it also
 * sees a cause that nothing here has thought of.
 */
export class Watchdog {
  readonly stalls = new Map<Slots, Stall>();
  readonly #context: WorkerContext & { lease: Lease };
  readonly #handlers: readonly Slots[];
  readonly #suspects = new Map<Slots, Suspect>();
  readonly #movedHere = new Set<number>();
  readonly #movedElsewhere = new Set<number>();
  readonly #logged = new Map<Slots, { reason: string; at: number }>();
  #asking: Promise<Due | undefined> | undefined;

  constructor(context: WorkerContext & { lease: Lease }, handlers: readonly Slots[]) {
    this.#context = context;
    this.#handlers = handlers;
  }

  /** The handlers that have moved in this worker since the last call. */
  takeMoved(): number[] {
    const moved = [...this.#movedHere];
    this.#movedHere.clear();
    return moved;
  }

  movedElsewhere(handlerIds: readonly number[]): void {
    for (const id of handlerIds) this.#movedElsewhere.add(id);
  }

  /** Until the worker stops. `spare` is a connection that is free when the worker's are all waiting. */
  async run(spare: Sql, onChange: () => void): Promise<void> {
    const { lease, stopping } = this.#context;
    for (await sleep(lease.ms / 5, stopping); !stopping.aborted; await sleep(lease.ms / 5, stopping)) {
      const before = [...this.stalls.values()].map(({ reason }) => reason).join();
      await this.#look(spare);
      if ([...this.stalls.values()].map(({ reason }) => reason).join() !== before) onChange();
    }
  }

  async #look(spare: Sql): Promise<void> {
    const { lease, workerId, stopping } = this.#context;
    const still = this.#handlers.filter((slots) => !this.#hasMoved(slots) && slots.open);
    this.#movedElsewhere.clear();
    const due = await this.#askWhatIsDue(still);
    for (const slots of this.#handlers) this.#follow(slots, still.includes(slots), due);

    const hasWaited = (slots: Slots, ms: number): boolean =>
      [this.#suspects.get(slots), slots.context.health.oldestWait].some(
        (one) => one && performance.now() - one.since > ms,
      );
    const watched = this.#handlers.filter((slots) => slots.open && hasWaited(slots, lease.ms / 2));
    const xids = due?.lockers.flatMap(([, ...xids]) => xids) ?? [];
    const blockers =
      watched.length === 0
        ? []
        : ((await findBlockers(spare, { workerId, xids, handlerMs: lease.ms / 2 }).catch(ignore)) ?? []);
    if (stopping.aborted) return;

    for (const slots of this.#handlers) {
      const { id } = slots.context.registration;
      const ownXids = due?.lockers.find(([handlerId]) => handlerId === id)?.slice(1) ?? [];
      const own = blockers.filter(
        ({ handlerId, xid }) => (handlerId ?? id) === id && (xid === null || ownXids.includes(xid)),
      );
      const stall = watched.includes(slots) ? this.#judge(slots, own) : undefined;
      if (stall) this.stalls.set(slots, stall);
      else if (this.stalls.delete(slots) && this.#logged.delete(slots))
        slots.context.logger.info("It is moving again.");
    }
    this.#log();
  }

  #hasMoved({ context: { health, registration }, brake }: Slots): boolean {
    const here = health.moved || health.resting > 0;
    health.moved = false;
    if (here) this.#movedHere.add(registration.id);
    // A braked handler leaves its work undone on purpose. A query of its own that hangs is still seen.
    return here || brake.on || this.#movedElsewhere.has(registration.id);
  }

  /** Resolves to undefined if the database does not say in time. */
  async #askWhatIsDue(handlers: readonly Slots[]): Promise<Due | undefined> {
    const { sql, lease } = this.#context;
    if (handlers.length === 0) return { unread: [], queued: [], lockers: [] };
    const ids = handlers.map(({ context }) => context.registration.id);
    this.#asking ??= value<Due>(sql, "select rowcall.due($1)", [ids], { name: "rowcall_due" })
      .catch((error) => {
        for (const { context } of handlers) context.health.failed(error);
        return undefined;
      })
      .finally(() => {
        this.#asking = undefined;
      });
    return within(Math.min(lease.ms / 5, 1000), this.#asking);
  }

  #follow(slots: Slots, isStill: boolean, due: Due | undefined): void {
    const { id } = slots.context.registration;
    // A worker that cannot even ask must assume that something is.
    const isDue =
      !due || due.queued.includes(id) || (due.unread.includes(id) && !slots.dispatcher.waitsForKey);
    if (!isStill || !(isDue || slots.jobs.size > 0)) return void this.#suspects.delete(slots);
    const suspect = this.#suspects.get(slots) ?? {
      since: performance.now(),
      errorsBefore: slots.context.health.errors,
      blockers: [],
    };
    this.#suspects.set(slots, {
      ...suspect,
      dueSince: isDue ? (suspect.dueSince ?? performance.now()) : undefined,
    });
  }

  #judge(slots: Slots, found: Blocker[]): Stall | undefined {
    const { lease, outages } = this.#context;
    const { oldestWait, lastError } = slots.context.health;
    const suspect = this.#suspects.get(slots);
    const isLate = (since: number | undefined): boolean =>
      since !== undefined && performance.now() - since > lease.ms;
    const ofRowcall = found.filter(({ handlerId }) => handlerId === null);
    const ofCalls = found.filter(({ handlerId }) => handlerId !== null);
    if (suspect && ofRowcall.length > 0) suspect.blockers = ofRowcall;

    const stalled = (blockers: Blocker[], error: unknown): Stall => {
      const what = isLate(suspect?.since) ? "It" : "Some of its work";
      const why =
        blame(blockers) ||
        (error
          ? `The last error: ${loggable(error).message.slice(0, 300)}`
          : "There was no error, so the database may be too slow to answer.");
      return { reason: `${what} has not moved for over ${lease.ms / 1000} s. ${why}`, slow: false };
    };
    const recent = [lastError, outages.lastError].find((last) => last && !isLate(last.at))?.error;
    if (isLate(oldestWait?.since))
      return stalled(suspect?.blockers ?? ofRowcall, oldestWait?.error ?? recent);
    if (!suspect || !isLate(suspect.since)) return undefined;
    if (ofCalls.length > 0) return stalled(ofCalls, undefined);
    // Such as a transaction that can never begin, whose event goes round and round.
    if (slots.context.health.errors - suspect.errorsBefore > 1 && !isLate(lastError?.at))
      return stalled(suspect.blockers, recent);
    // A call that is slow, with nothing else waiting, is only running.
    if (!isLate(suspect.dueSince)) return undefined;
    if (slots.jobs.size === 0) return stalled(suspect.blockers, recent);
    return {
      reason: `It has not moved for over ${lease.ms / 1000} s. Its calls are still running, within their timeoutMs, and more events wait for them.`,
      slow: true,
    };
  }

  /** One line for all the handlers that have one reason. */
  #log(): void {
    const names = new Map<string, { slow: boolean; handlers: string[] }>();
    for (const [slots, { reason, slow }] of this.stalls) {
      const last = this.#logged.get(slots);
      if (last?.reason === reason && performance.now() - last.at < REPEAT_AFTER_MS) continue;
      this.#logged.set(slots, { reason, at: performance.now() });
      names.set(reason, {
        slow,
        handlers: [...(names.get(reason)?.handlers ?? []), slots.context.handler.name],
      });
    }
    for (const [reason, { slow, handlers }] of names) {
      const handler = handlers.slice(0, 10).join(", ") + (handlers.length > 10 ? ", …" : "");
      this.#context.logger[slow ? "warn" : "error"]({ handler, code: "stalled" }, reason);
    }
  }
}
