// What the dashboard's page and its server say to each other. It is private to the two.
import type { HandlerStatus, SourceStatus } from "../../commands/status-types.ts";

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
  tables: { name: string; key: string[] }[];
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
  key: string | null;
  columns: { name: string; value: string | null; old?: string | null }[] | null;
}

export type Outcome =
  | "handled"
  | "skipped"
  | "ignored"
  | "finished"
  | "discarded"
  | "dead"
  | "retrying"
  | "waiting"
  | "running"
  | "unread"
  | "earlier";

export interface History {
  changes: (Change & {
    handlers: {
      name: string;
      outcome: Outcome;
      at: string | null;
      deadLetter: string | null;
      errors: Attempt[];
    }[];
  })[];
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
