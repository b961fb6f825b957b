import type { Sql } from "../../core/database/database.ts";
import type { Session } from "../engine/session.ts";

export interface PassName {
  kind: "setup" | "feed" | "scan" | "refresh";
  /** A feed's or a collection's name. */
  subject: string;
}

/** A row of rowcall.pass, for the run that is under way. */
export interface Pass {
  subject: string;
  /** Null at the start of a run. */
  position: unknown;
  first: boolean;
  beganMs: number;
  syncedToMs: number | null;
}

export interface Step {
  /** Where to go on from. Undefined ends the run. */
  position?: unknown;
  objects: number;
  /** Commits together with the position. */
  alongWith?(sql: Sql): Promise<unknown>;
}

export type Steps = (session: Session, pass: Pass, webhookUrl: string | undefined) => AsyncGenerator<Step>;
