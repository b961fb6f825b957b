import type { Op, RowEvent } from "../handler/define.ts";
import { splitRecord } from "./record.ts";
import type { Fields, Shape, Shapes } from "./shape.ts";

/** The columns in which rowcall.read and rowcall.load return an event. More may follow. */
export type EventColumns = [
  id: string,
  op: keyof typeof OPS,
  atSeconds: number,
  shape: string | null,
  row: string | null,
  old: string | null,
  origin: string | null,
  cause: string | null,
  ...rest: unknown[],
];

/** The select list that gives EventColumns for the log's row `e`. */
export const EVENT_COLUMNS =
  "e.id, e.op, date_part('epoch', e.at), e.shape, e.row_text, e.old_text, e.origin, e.cause";

/** An event as the log holds it, split into fields but with its values still as text. */
export interface LoggedEvent {
  id: string;
  op: Op;
  atMs: number;
  /** Null for a truncate, and for a row that was too large to log. */
  data: { shape: Shape; row: Fields; old: Fields | null } | null;
  origin: string | null;
  cause: string | null;
  bytes: number;
}

const OPS = { i: "insert", u: "update", d: "delete", t: "truncate" } as const;

/** A null shape stands for the one before it. */
export function readEvents(rows: readonly EventColumns[], shapes: Shapes): LoggedEvent[] {
  let shape: Shape | undefined;
  return rows.map(([id, op, atSeconds, shapeText, row, old, origin, cause]) => {
    if (shapeText !== null) shape = shapes.get(shapeText);
    return {
      id,
      op: OPS[op],
      atMs: atSeconds * 1000,
      data:
        shape && row !== null
          ? { shape, row: splitRecord(row), old: old === null ? null : splitRecord(old) }
          : null,
      origin,
      cause,
      bytes: (row?.length ?? 0) + (old?.length ?? 0),
    };
  });
}

/** The event for a handler. Each call makes fresh values, so no attempt sees what another did to them. */
export function toRowEvent(
  { id, op, atMs, data, origin }: LoggedEvent,
  table: string,
  attempt: number,
): RowEvent {
  const old = data?.old;
  return {
    id,
    table,
    op,
    row: data ? data.shape.toRow(data.row) : null,
    old: old ? data.shape.toRow(old) : null,
    changed: old
      ? data.shape.columns.flatMap(({ name }, at) => (old[at] === data.row[at] ? [] : [name]))
      : [],
    at: new Date(atMs),
    attempt,
    origin,
  } as RowEvent;
}
