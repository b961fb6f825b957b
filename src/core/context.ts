import type { Logger } from "pino";
import type { Shapes } from "./1-capture/shape.ts";
import type { CoreConfig } from "./common/config.ts";
import type { Database, Sql } from "./database/database.ts";
import type { Health } from "./database/health.ts";
import type { Outages } from "./database/outages.ts";
import type { Sessions } from "./database/session.ts";
import type { Hooks } from "./handler/hooks.ts";
import type { ResolvedHandler } from "./handler/resolve.ts";

/** The usual time limit of the worker's own queries. */
export const QUERY_MS = 20_000;

/** What every stage of one worker has to hand. */
export interface WorkerContext {
  workerId: string;
  config: CoreConfig & { hooks?: Hooks };
  logger: Logger;
  /** The pool that handlers use. */
  database: Database;
  /** The connections for the worker's own queries. */
  sql: Database;
  sessions: Sessions;
  outages: Outages;
  shapes: Shapes;
  lease: { readonly held: boolean; since(): () => boolean };
  /** Aborts when the worker begins to stop. */
  stopping: AbortSignal;
}

/** Is told how one handler's calls go, for metrics. */
export interface Observer {
  called(ms: number): void;
  handled(events: number): void;
  failed(dead: boolean): void;
}

/** The same for one of its handlers. */
export interface HandlerContext extends Omit<WorkerContext, "sql"> {
  /** Its share of the worker's connections. */
  sql: Sql;
  health: Health;
  handler: ResolvedHandler;
  /** The fingerprint is this worker's, which may not be the installed one. */
  registration: { id: number; fingerprint: string; tableId: number; table: string };
  observer: Observer | undefined;
}
