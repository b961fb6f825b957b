import { createHash } from "node:crypto";
import { types } from "node:util";
import { type LoggedEvent, toRowEvent } from "../1-capture/event.ts";
import { ignore, RowcallError } from "../common/errors.ts";
import type { RowEvent } from "../handler/define.ts";
import type { Definition, ResolvedHandler } from "../handler/resolve.ts";
import { isWanted } from "./filter.ts";
import type { Key } from "./key.ts";
import type { Item } from "./pack.ts";

/** What one event does to its row's timer, as rowcall.set_timers takes it. Times are in milliseconds. */
export interface TimerChange {
  /** With "refresh" the timer keeps its time, and only gets the later event. */
  kind: "at" | "bad time" | "delete" | "truncate" | "burst" | "end burst" | "refresh";
  row?: string;
  /** The row's id before its primary key changed. */
  from?: string;
  event?: string;
  key?: Key;
  due?: number;
  time?: number | null;
  detail?: { badTime: string } | { changed: string[] };
}

/** The range of a Date. */
const MAX_TIME_MS = 8.64e15;

/** A timer needs more bits than an order key, since two rows that shared one would lose a call. */
const idOf = (parts: unknown): string =>
  createHash("sha256").update(JSON.stringify(parts)).digest("hex").slice(0, 32);

function rowIdOf({ shape }: LoggedEvent, record: string | null): string | undefined {
  if (!shape?.primaryKey.length || record === null) return undefined;
  const fields = shape.split(record);
  return idOf(shape.primaryKey.map((position) => fields[position]));
}

/** The time that `at` gives for an event, or null for none. Throws if it gives anything else. */
export function timeOf(at: (event: RowEvent) => unknown, logged: LoggedEvent, table: string): number | null {
  const fail = (problem: string): never => {
    throw new RowcallError("invalid_time", problem);
  };
  if (!logged.shape?.primaryKey.length) fail(`${table} has lost its primary key, so the row has no timer.`);
  const given = at(toRowEvent(logged, table, 1));
  const ms = types.isDate(given) ? given.getTime() : given;
  if (ms === null || ms === Infinity || ms === -Infinity) return null;
  if (typeof ms === "number" && Math.abs(ms) <= MAX_TIME_MS) return Math.ceil(ms);
  if (given instanceof Promise) given.catch(ignore);
  // The value itself may come from the row.
  const shown =
    given instanceof Promise
      ? "a promise"
      : typeof ms === "number"
        ? "an invalid time"
        : given === undefined
          ? "undefined"
          : `a value of type ${typeof given}`;
  return fail(`"at" returned ${shown}. It must return a Date, a number of milliseconds since 1970, or null.`);
}

function followTime(
  at: (event: RowEvent) => unknown,
  table: string,
  { event, key }: Item,
  wanted: boolean,
): TimerChange[] {
  if (event.op === "truncate") return [{ kind: "truncate" }];
  const row = rowIdOf(event, event.row) ?? idOf(event.id);
  if (event.op === "delete") return [{ kind: "delete", row }];
  const former = rowIdOf(event, event.old) ?? row;
  const timer = { row, event: event.id, key };
  if (!wanted && former === row) return [{ ...timer, kind: "refresh" }];
  try {
    return [
      { ...timer, kind: "at", from: former === row ? undefined : former, time: timeOf(at, event, table) },
    ];
  } catch {
    // It goes off at once, and fails again where a failure can be kept.
    const failed: TimerChange = { ...timer, kind: "bad time", detail: { badTime: row } };
    return former === row ? [failed] : [{ kind: "delete", row: former }, failed];
  }
}

function followBurst(
  { ms, maxMs }: { ms: number; maxMs?: number },
  { event, key }: Item,
  wanted: boolean,
): TimerChange[] {
  const { shape, atMs } = event;
  const row = rowIdOf(event, event.row) ?? idOf(event.id);
  const former = rowIdOf(event, event.old) ?? row;
  const changed =
    shape && event.old !== null ? shape.changed(shape.split(event.old), shape.split(event.row ?? "")) : [];
  const timer = { row, event: event.id, key, detail: { changed } };
  if (former === row) {
    const time = maxMs === undefined ? null : atMs + maxMs;
    return [wanted ? { ...timer, kind: "burst", due: atMs + ms, time } : { ...timer, kind: "refresh" }];
  }
  // Merged with others, a change of the primary key could hide that the old key is gone. So it ends their bursts.
  const ends = [former, row].map((row): TimerChange => ({ kind: "end burst", row, due: atMs }));
  return wanted ? [...ends, { ...timer, kind: "burst", row: idOf(event.id), due: atMs }] : ends;
}

/** Sorts a page of a handler with `at` or `debounce` into changes to timers, and the events that do not wait. */
export function toTimerChanges(
  { definition, at, debounce }: ResolvedHandler,
  table: string,
  keptFor: readonly Definition[],
  items: readonly Item[],
): { changes: TimerChange[]; now: Item[] } {
  const definitions = [definition, ...keptFor];
  const anyColumn = definitions.map((one) => ({ ...one, columns: null }));
  const changes: TimerChange[] = [];
  const now: Item[] = [];
  for (const item of items) {
    const { event } = item;
    if (!anyColumn.some((one) => isWanted(one, event))) continue;
    const wanted = definitions.some((one) => isWanted(one, event));
    // An event that cannot be read is to become a dead letter.
    if (event.fault || (event.row === null && !(at && event.op === "truncate"))) now.push(item);
    else if (at) changes.push(...followTime(at, table, item, wanted));
    else if (debounce) changes.push(...followBurst(debounce, item, wanted));
  }
  return { changes, now };
}
