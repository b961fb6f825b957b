// What dead letters and retries share: how they are chosen, and how their events and errors are read.
import { EVENT_COLUMNS, type EventColumns, readEvents, restOf, toRowEvent } from "../core/1-capture/event.ts";
import { Shapes } from "../core/1-capture/shape.ts";
import { type Detail, mergeBurst } from "../core/3-dispatch/burst.ts";
import { type Rules, rule, wholeNumber } from "../core/common/check.ts";
import { RowcallError } from "../core/common/errors.ts";
import type { Database } from "../core/database/database.ts";
import type { Op, RowEvent } from "../core/handler/define.ts";
import type { Config } from "../project/config.ts";

/** An event that a handler has failed at. */
export interface FailedEvent {
  handler: string;
  event: RowEvent;
  /** Its failed attempts, oldest first. */
  errors: { attempt: number; at: Date; message: string; code: string | null; stack: string | null }[];
}

/** Which ones. Both conditions apply if both are given. */
export interface Filter {
  ids?: readonly string[];
  handler?: string;
}

export interface Page {
  after?: string;
  limit?: number;
  all?: boolean;
}

export type Selection = Config & Filter & { all?: boolean };

export const isId = (value: unknown): boolean => typeof value === "string" && /^\d{1,18}$/.test(value);

/** `what` is what the ids belong to. */
export const selectionRules = (what: "dead letter" | "event"): Rules => ({
  ids: {
    expected: `a list of ${what} ids, such as ["12"]`,
    test: (value) => Array.isArray(value) && value.every(isId),
  },
  handler: rule.text,
  all: rule.flag,
});

export const PAGE_RULES: Rules = {
  after: { expected: 'the last id of the page before, such as "12"', test: isId },
  limit: wholeNumber(1, 1_000_000),
};

/** A change to everything must be asked for. */
export function requireSelection({ ids, handler, all }: Selection, caller: string, what: string): void {
  if (!all && !ids && !handler)
    throw new RowcallError("invalid_option", `${caller}: say which ${what}, with "ids", "handler" or "all".`);
}

/** The first of the ids that is not among those found. "007" is 7. */
export function firstMissing(ids: Filter["ids"], found: readonly { id: string }[]): string | undefined {
  const known = new Set(ids && found.map(({ id }) => BigInt(id)));
  return ids?.find((id) => !known.has(BigInt(id)));
}

/** The start of a select list, for the event `e` of the table `t` in the handler `h`. */
export const FAILED_COLUMNS = `${EVENT_COLUMNS}, h.name, t.name,
  to_json(array(
    select json_build_object('attempt', attempt, 'at', at, 'message', message, 'code', code, 'stack', stack)
    from rowcall.failure f where f.event_id = e.id and f.handler_id = h.id order by at)),
  (select detail from rowcall.waited w where w.event_id = e.id and w.handler_id = h.id), h.definition->'on'`;

/** Reads rows of FAILED_COLUMNS, each with the columns that follow, of which the first is the number of attempts. */
export function toFailedEvents<Rest extends [attempts: number, ...unknown[]]>(
  database: Database,
  rows: readonly EventColumns[],
): [FailedEvent, ...Rest][] {
  const shapes = new Shapes(database.pool);
  return readEvents(rows, shapes).map((logged, at) => {
    type Columns = [string, string, FailedEvent["errors"], Detail | null, Op[], ...Rest];
    const [handler, table, errors, detail, on, ...rest] = restOf<Columns>(rows[at] as EventColumns);
    const event = mergeBurst(toRowEvent(logged, table, rest[0] as number), logged, detail, shapes, on);
    return [
      { handler, event, errors: errors.map((error) => ({ ...error, at: new Date(error.at) })) },
      ...rest,
    ];
  });
}
