import type { Definition } from "../handler/resolve.ts";
import type { LoggedEvent } from "./logged.ts";

/** The origin of the rows that a source's first import writes. */
export const IMPORT_ORIGIN = "rowcall:import";

/** Whether a handler's `on`, `columns` and `imports` let an event through. */
export function isWanted({ on, columns, imports }: Definition, { op, data, origin }: LoggedEvent): boolean {
  if (!on.includes(op) || (origin === IMPORT_ORIGIN && !imports)) return false;
  const old = data?.old;
  if (!columns || !old) return true;
  return columns.some((name) => {
    const at = data.shape.positionOf(name);
    // A column that had another name then may have changed, and one event too many is the safe mistake.
    return at === undefined || old[at] !== data.row[at];
  });
}
