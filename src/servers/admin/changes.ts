import type { LoggedEvent } from "../../core/1-capture/event.ts";
import type { Change } from "./contract.ts";

const MAX_ROW_BYTES = 500_000;
const MAX_VALUE_LENGTH = 4000;

const unlessLarge = (column: string): string =>
  `case when octet_length(e.row_text) + coalesce(octet_length(e.old_text), 0) <= ${MAX_ROW_BYTES} then rowcall.sendable(e.${column}) end`;

/** Like EVENT_COLUMNS, but without rows that are too large to show. */
export const SHOWN_COLUMNS = `e.id, rowcall.sendable_op(e), rowcall.epoch_ms(e.at), rowcall.sendable(e.shape), ${unlessLarge("row_text")}, ${unlessLarge("old_text")}, rowcall.sendable(e.origin), null, rowcall.caused_by(e.cause), rowcall.sendable(e.context)`;

/** The last failed attempts of the event `e` in the handler `h`, as JSON. */
export const ATTEMPTS = `to_json(array(
  select json_build_object('attempt', attempt, 'at', at, 'message', message, 'stack', stack)
  from (select * from rowcall.failure f where f.event_id = e.id and f.handler_id = h.id order by at desc limit 100) f order by at))`;

const brief = (text: string | null = null): string | null =>
  text && text.length > MAX_VALUE_LENGTH ? `${text.slice(0, MAX_VALUE_LENGTH)}…` : text;

export function toChange(event: LoggedEvent, table: string): Change {
  const { id, op, atMs, origin, shape } = event;
  const row = shape && event.row !== null ? shape.split(event.row) : [];
  const old = shape && event.old !== null ? shape.split(event.old) : row;
  return {
    id,
    table,
    op,
    at: new Date(atMs).toISOString(),
    origin,
    key: shape?.primaryKey.map((at) => row[at]).join(", ") || null,
    columns:
      shape?.columns.flatMap(({ name, parse }, at) =>
        parse ? [{ name, value: brief(row[at]), ...(old[at] !== row[at] && { old: brief(old[at]) }) }] : [],
      ) ?? null,
  };
}
