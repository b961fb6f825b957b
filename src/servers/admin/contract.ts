// What the dashboard's page and its server say to each other. It is private to the two.
import type { HandlerStatus, RetryState, SourceStatus } from "../../commands/status-types.ts";

export interface HandlerCard extends HandlerStatus {
  /** Events finished and attempts failed in each of the last periods, oldest first. */
  finished: number[];
  failed: number[];
}

export interface Overview {
  database: string;
  periodSeconds: number;
  handlers: HandlerCard[];
  sources: SourceStatus[];
  workers: { id: string; host: string; pid: number; startedAt: string; handlers: number }[];
  failures: { handler: string; eventId: string; attempt: number; at: string; message: string }[];
  tables: { name: string; key: string[]; handlers: string[] }[];
}

export interface Attempt {
  attempt: number;
  at: string;
  message: string;
  stack: string | null;
}

/** An event, with its values as Postgres writes them. `columns` is null if it has no row, or one too large to show. */
export interface Change {
  id: string;
  table: string;
  op: string;
  at: string;
  origin: string | null;
  causedBy: string | null;
  /** As the writer gave it. */
  context: { text: string; isJson: boolean } | null;
  key: string | null;
  columns: { name: string; value: string | null; old?: string | null }[] | null;
}

export type Outcome =
  | "handled"
  | "skipped"
  | "ignored"
  | "finished"
  | "replaced"
  | "scheduled"
  | "discarded"
  | "dead"
  | "retrying"
  | "waiting"
  | "running"
  | "unread"
  | "earlier";

export interface Handling {
  name: string;
  outcome: Outcome;
  /** When it finished, or when its timer or its next attempt is due. */
  atMs: number | null;
  deadLetter: string | null;
  errors: Attempt[];
}

export interface HandledChange extends Change {
  handlers: Handling[];
}

export interface History {
  changes: HandledChange[];
  more: boolean;
}

export type EventList = "recent" | "pending" | "scheduled" | "failed";

export interface Events {
  events: HandledChange[];
  /** Where the next page starts, if there is one. */
  next: string | null;
}

export interface Retries {
  retries: {
    handler: string;
    attempts: number;
    state: RetryState;
    dueMs: number | null;
    behind: number;
    change: Change;
    errors: Attempt[];
  }[];
  total: number;
  more: boolean;
}

export interface DeadLetters {
  letters: {
    id: string;
    handler: string;
    diedAt: string;
    holdsKey: boolean;
    change: Change;
    errors: Attempt[];
  }[];
  total: number;
  more: boolean;
}
