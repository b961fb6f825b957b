import { toRowEvent } from "../1-capture/event.ts";
import type { Key } from "../3-dispatch/key.ts";
import type { Item } from "../3-dispatch/pack.ts";
import { ignore } from "../common/errors.ts";
import { loggable } from "../common/logger.ts";
import { value } from "../database/database.ts";
import type { RowEvent } from "../handler/define.ts";
import { SetAside } from "./admit.ts";
import type { Claim } from "./claim.ts";
import { type Failure, toFailure } from "./failure.ts";
import type { JobHome, Progress } from "./progress.ts";

const IS_DEAD = "select exists (select from rowcall.dead_letter where event_id = $1 and handler_id = $2)";

/** How an event came to fail. */
export interface Circumstances {
  /** What the handler was given, if it was called. */
  given: RowEvent | undefined;
  probe: boolean;
  /** Whether the worker had lost its lease, or the call knew that it was stopping. */
  interrupted: boolean;
}

/** Takes note of a job's events that fail, and tells the log, the metrics and the hook. */
export class FailedEvents {
  /** Their keys, whose later events must wait. */
  readonly keys = new Set<Key>();
  readonly #home: JobHome;
  readonly #claim: Claim;
  readonly #progress: Progress;

  constructor(home: JobHome, claim: Claim, progress: Progress) {
    this.#home = home;
    this.#claim = claim;
    this.#progress = progress;
  }

  add(item: Item, error: unknown, { given, probe, interrupted }: Circumstances): void {
    const { context, hooks } = this.#home;
    const { handler, logger, observer } = context;
    const { key, index, event } = item;
    if (this.keys.has(key)) return;
    const followers =
      key === null
        ? []
        : this.#claim.items
            .filter((other) => other.key === key && other.index > index)
            .map(({ index }) => index);
    if (key !== null) this.keys.add(key);
    if (error instanceof SetAside) return void this.#progress.fail({ index, set_aside: true }, followers);

    const failure = toFailure(handler, item, error, { interrupted, probe });
    const report = hooks?.hooks.onFailure && (() => this.#report(item, given, error, failure));
    this.#progress.fail(failure, followers, report);
    const { attempt, delay_ms } = failure;
    observer?.failed(delay_ms === undefined);
    const fields = { event: event.id, attempt, error: loggable(error) };
    if (delay_ms === undefined)
      logger.error(fields, `Event ${event.id} is now a dead letter; see \`rowcall dead list\`.`);
    else logger.warn(fields, `Event ${event.id} failed; retrying in ${(delay_ms / 1000).toFixed(1)} s.`);
  }

  async #report(item: Item, given: RowEvent | undefined, error: unknown, failure: Failure): Promise<void> {
    const { handler, registration, sql, health } = this.#home.context;
    const { attempt } = failure;
    // Another worker may have taken the job, or a commit that seemed to fail may have worked.
    const isDead = (): Promise<boolean> => value(sql, IS_DEAD, [item.event.id, registration.id]);
    const dead =
      failure.delay_ms === undefined && (await health.persist(isDead, () => false).catch(ignore)) === true;
    const event = given ?? readable(item, registration.table, attempt);
    this.#home.hooks?.onFailure({ handler: handler.name, event, error, attempt, dead });
  }
}

/** The event without its row if that cannot be read, as when a type parser is what threw. */
function readable({ event }: Item, table: string, attempt: number): RowEvent {
  try {
    return toRowEvent(event, table, attempt);
  } catch {
    return toRowEvent({ ...event, shape: null }, table, attempt);
  }
}
