import type { LoggedEvent } from "../1-capture/event.ts";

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
