import { type EventColumns, type LoggedEvent, readEvents, restOf } from "../../core/1-capture/event.ts";
import { Shapes } from "../../core/1-capture/shape.ts";
import type { Database } from "../../core/database/database.ts";
import type { Change } from "./contract.ts";

const MAX_ROW_BYTES = 500_000;
const MAX_VALUE_LENGTH = 4000;

const unlessLarge = (column: string): string =>
  `case when octet_length(e.row_text) + coalesce(octet_length(e.old_text), 0) <= ${MAX_ROW_BYTES} then rowcall.sendable(e.${column}) end`;

/** Like EVENT_COLUMNS, but without rows that are too large to show. */
export const SHOWN_COLUMNS = `e.id, rowcall.sendable_op(e), rowcall.epoch_ms(e.at), rowcall.sendable(e.shape), ${unlessLarge("row_text")}, ${unlessLarge("old_text")}, rowcall.sendable(e.origin), null, rowcall.caused_by(e.cause), rowcall.sendable(e.context)`;

/** The last failed attempts of an event in the handler `h`, as JSON. */
export const attemptsOf = (eventId: string, most = 100): string => `to_json(array(
  select json_build_object('attempt', attempt, 'at', at, 'message', message, 'stack', stack)
  from (select * from (select * from rowcall.failure f where f.event_id = ${eventId} and f.handler_id = h.id offset 0) f order by at desc limit ${most}) f order by at))`;

const brief = (text: string | null = null): string | null =>
  text && text.length > MAX_VALUE_LENGTH ? `${text.slice(0, MAX_VALUE_LENGTH)}…` : text;

function isJson(text: string): boolean {
  try {
    JSON.parse(text);
    return true;
  } catch {
    return false;
  }
}

export function toChange(event: LoggedEvent, table: string): Change {
  const { id, op, atMs, origin, shape, causedBy, context } = event;
  const row = shape && event.row !== null ? shape.split(event.row) : [];
  const old = shape && event.old !== null ? shape.split(event.old) : row;
  return {
    id,
    table,
    op,
    at: new Date(atMs).toISOString(),
    origin,
    causedBy,
    context: context ? { text: brief(context) as string, isJson: isJson(context) } : null,
    key: shape?.primaryKey.map((at) => row[at]).join(", ") || null,
    columns:
      shape?.columns.flatMap(({ name, parse }, at) =>
        parse ? [{ name, value: brief(row[at]), ...(old[at] !== row[at] && { old: brief(old[at]) }) }] : [],
      ) ?? null,
  };
}

/** Reads rows of SHOWN_COLUMNS that end with their table's name and a JSON object, and adds the change to that. */
export function withChanges<Item extends { change: Change }>(
  database: Database,
  rows: readonly EventColumns[],
): Item[] {
  return readEvents(rows, new Shapes(database.pool)).map((event, at) => {
    const [table, item] = restOf<[string, Item]>(rows[at] as EventColumns);
    return { ...item, change: toChange(event, table) };
  });
}
