import type { LoggedEvent } from "../1-capture/event.ts";
import type { Shapes } from "../1-capture/shape.ts";
import type { Op, RowEvent } from "../handler/define.ts";

/** What a timer knows beside its event. */
export interface Detail {
  /** Of a burst (see rowcall.extend_burst): its first event's id, */
  first?: string;
  /** the row before it, or null if there was none, with its shape, */
  old?: string | null;
  shape?: string;
  /** and the columns that its updates changed. */
  changed?: string[];
  /** What `at` gave, in milliseconds. */
  time?: number;
  /** The row's id, if `at` failed for the event. */
  badTime?: string;
}

/** If `last` ended a burst, one event for all of it. */
export function mergeBurst(
  last: RowEvent,
  logged: LoggedEvent,
  burst: Detail | null | undefined,
  shapes: Shapes,
  on: readonly Op[],
): RowEvent {
  if (!burst?.shape || burst.first === last.id || !logged.shape || logged.row === null) return last;
  const names = new Set(burst.changed);
  const merged = { ...last, old: null };
  if (last.op !== "delete" && burst.old && on.includes("update")) {
    const shape = shapes.get(burst.shape);
    const [old, row] = [shape.split(burst.old), logged.shape.split(logged.row)];
    // A row that was deleted and inserted again has changed without an update.
    for (const [position, { name, parse }] of logged.shape.columns.entries()) {
      const before = shape.positionOf(name);
      if (parse && before !== undefined && old[before] !== row[position]) names.add(name);
    }
    Object.assign(merged, { op: "update", old: shape.toRow(old) });
  } else if (last.op === "update") {
    merged.op = "insert";
  }
  const inOrder = logged.shape.columns.flatMap(({ name }) => (names.has(name) ? name : []));
  return { ...merged, changed: [...new Set([...inOrder, ...names])] } as RowEvent;
}
