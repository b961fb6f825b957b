import type { LoggedEvent } from "../1-capture/event.ts";
import { splitRecord } from "../1-capture/record.ts";
import type { Definition } from "../handler/resolve.ts";

/** An order key, or null for an event that needs no order. Keys are stored, so this must never change. */
export type Key = number | null;

const WHOLE_TABLE = 0;
const UNKNOWN = 1;

/** A 52-bit hash. Two keys that collide are merely kept in order together. */
function hash(record: string, positions: readonly number[]): number {
  const fields = splitRecord(record, Math.max(...positions) + 1);
  let high = 0x811c9dc5;
  let low = 0x2545f491;
  for (const position of positions) {
    const text = fields[position] ?? "\0";
    for (let i = 0; i <= text.length; i++) {
      const unit = i < text.length ? text.charCodeAt(i) : 0x10000;
      high = Math.imul(high ^ unit, 0x01000193);
      low = Math.imul((low << 13) | (low >>> 19), 0x9e3779b1) ^ unit;
    }
  }
  return (high >>> 0) * 2 ** 20 + (Math.imul(low, 0x9e3779b1) >>> 12) + 2;
}

export function keyOf({ order }: Definition, { op, shape, row }: LoggedEvent): Key {
  if (order === "none") return null;
  if (order === "table" || op === "truncate") return WHOLE_TABLE;
  if (!shape || row === null) return UNKNOWN;
  if (order === "row") return shape.primaryKey.length > 0 ? hash(row, shape.primaryKey) : null;
  const positions = order.by.map((name) => shape.positionOf(name));
  return positions.every((position) => position !== undefined) ? hash(row, positions) : UNKNOWN;
}
