import type { Op, RowEvent } from "../handler/define.ts";
import type { Shape, Shapes } from "./shape.ts";

/** The columns in which rowcall.read and rowcall.claim return an event. More may follow. */
export type EventColumns = [
  id: string,
  op: string | null,
  atMs: string | null,
  shape: string | null,
  row: string | null,
  old: string | null,
  origin: string | null,
  cause: string | null,
  causedBy: string | null,
  context: string | null,
  ...rest: unknown[],
];

/** The columns that follow an event's own. */
export const restOf = <Rest extends unknown[]>(columns: EventColumns): Rest => columns.slice(10) as Rest;

/** The select list that gives EventColumns for the log's row `e`. */
export const EVENT_COLUMNS = `e.id, rowcall.sendable_op(e), rowcall.epoch_ms(e.at), ${["shape", "row_text", "old_text", "origin", "cause"].map((name) => `rowcall.sendable(e.${name})`)}, rowcall.caused_by(e.cause), rowcall.sendable(e.context)`;

/** An event as the log holds it. Its rows stay record literals until they are needed, which keeps a page small. */
export interface LoggedEvent {
  id: string;
  op: Op;
  /** Why it cannot be run, if it cannot. An unknown op is shown as an update. */
  fault: "bad_encoding" | "unknown_op" | undefined;
  atMs: number;
  /** Null, like `row`, for a truncate and for a row that was too large to log. */
  shape: Shape | null;
  row: string | null;
  old: string | null;
  origin: string | null;
  cause: string | null;
  causedBy: string | null;
  /** As the writer gave it, so perhaps not JSON. */
  context: string | null;
}

const OPS: Record<string, Op | undefined> = { i: "insert", u: "update", d: "delete", t: "truncate" };

/** A null op, time or shape stands for the one before it. */
export function readEvents(rows: readonly EventColumns[], shapes: Shapes): LoggedEvent[] {
  let shape: Shape | null = null;
  let op: Op = "insert";
  let fault: LoggedEvent["fault"];
  let atMs = 0;
  return rows.map((columns) => {
    if (columns[1] !== null) {
      const known = OPS[columns[1].toLowerCase()];
      op = known ?? "update";
      fault = !known ? "unknown_op" : OPS[columns[1]] ? undefined : "bad_encoding";
    }
    if (columns[2] !== null) atMs = Number(columns[2]);
    if (columns[3] !== null) shape = shapes.get(columns[3]);
    return {
      id: columns[0],
      op,
      fault,
      atMs,
      shape: columns[4] === null ? null : shape,
      row: columns[4],
      old: columns[5],
      origin: columns[6],
      cause: columns[7],
      causedBy: columns[8],
      context: columns[9],
    };
  });
}

export const sizeOf = ({ row, old }: LoggedEvent): number => (row?.length ?? 0) + (old?.length ?? 0);

function parseContext(text: string | null): unknown {
  try {
    return text === null ? null : JSON.parse(text);
  } catch {
    return null;
  }
}

/** The event for a handler. Each call makes fresh values, so no attempt sees what another did to them. */
export function toRowEvent(logged: LoggedEvent, table: string, attempt: number): RowEvent {
  const { id, op, atMs, shape, origin } = logged;
  const row = shape && logged.row !== null ? shape.split(logged.row) : [];
  const old = shape && logged.old !== null ? shape.split(logged.old) : null;
  return {
    id,
    table,
    op,
    row: shape?.toRow(row) ?? null,
    old: shape && old && shape.toRow(old),
    changed: shape && old ? shape.changed(old, row) : [],
    at: new Date(atMs),
    attempt,
    origin,
    causedBy: logged.causedBy,
    context: parseContext(logged.context),
  } as RowEvent;
}
