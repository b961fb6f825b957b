import type { Sql } from "../database/database.ts";
import { type EventColumns, type LoggedEvent, readEvents } from "../event/logged.ts";
import type { Shapes } from "../event/shape.ts";

/** The most row text in one page or one job, beyond its first event. */
export const PAGE_BYTES = 4 * 1024 * 1024;

/** What rowcall.read returns. */
export interface Page {
  events: LoggedEvent[];
  /** The cursor before this page, and after it if it moves. Only SQL looks inside them. */
  from: string;
  to: string | null;
  /** Whether there may be more to read right now. */
  more: boolean;
  /** Whether reading must wait for an event that holds the whole table. */
  barred: boolean;
  /** The time until the next held event is due. */
  dueMs: number | null;
  backfilling: boolean;
}

/** Undefined if the handler is paused or its definition has been replaced. */
export async function readPage(
  sql: Sql,
  shapes: Shapes,
  { id, fingerprint }: { id: number; fingerprint: string },
  maxEvents: number,
  timeoutMs: number,
  aheadOf: string | null = null,
): Promise<Page | undefined> {
  const rows = await sql.rows<EventColumns>(
    "select * from rowcall.read($1, $2, $3, $4, $5)",
    [id, fingerprint, maxEvents, PAGE_BYTES, aheadOf],
    { name: "rowcall_read", rowMode: "array", timeoutMs },
  );
  const state = rows.pop()?.[8] as Omit<Page, "events"> | undefined;
  return state && { ...state, events: readEvents(rows, shapes) };
}
