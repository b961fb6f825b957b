import type { Pool } from "pg";

export const RETENTION_DAYS = 7;

/** How one table is captured. A setting stays in force until an install gives it another value. */
export interface TableConfig {
  /** Columns that never enter the log, and so never reach a handler. */
  omit?: readonly string[];
  /** Also capture writes made under `session_replication_role = replica`, as logical replication's are. */
  replicated?: boolean;
}

/** The part of a config that the core reads. */
export interface CoreConfig {
  /** Default: `DATABASE_URL`, or else the `PG*` variables. */
  databaseUrl?: string;
  /** Your own pool, in place of `databaseUrl`. Rowcall never ends it. */
  pool?: Pool;
  /** The most connections in Rowcall's own pool. Default: 20. */
  poolSize?: number;
  /** A direct connection for LISTEN, when the usual one goes through a pooler in transaction mode. */
  listenUrl?: string;
  /** Settings by table name. */
  tables?: Record<string, TableConfig>;
  /** How long finished events stay in the log, for replay. Default: 7. */
  retentionDays?: number;
  /** Whether writers may be made to NOTIFY. Default: true, unless the server allows prepared transactions. */
  notify?: boolean;
  /** The time between looks for work when no notification comes. Default: 1,000. */
  pollMs?: number;
  /** How long a worker may be silent before others take its jobs. Default: 15,000. */
  leaseMs?: number;
  /** How many handlers in a row may each cause the next one's event. Default: 50. */
  maxDepth?: number;
}
