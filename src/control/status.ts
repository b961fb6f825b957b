import { type Config, checkConfig } from "../config.ts";
import type { Sql } from "../database/database.ts";
import { loadHandlers } from "../handler/load.ts";
import { withInstalled } from "../install/schema.ts";

/** How one handler stands. */
export interface HandlerStatus {
  name: string;
  table: string;
  /** Events not yet finished: unread, running, waiting for their key or waiting for a retry. */
  pending: number;
  /** Those of the pending events that have failed before. */
  retrying: number;
  dead: number;
  /** The age of the oldest pending event. */
  lagSeconds: number;
  paused: boolean;
  /** How many live workers run it. */
  workers: number;
  /** Whether it is neither among the handlers here nor run by any worker. Its events are still kept. */
  orphaned: boolean;
  /** Its last backfill. */
  backfill: { total: number; sent: number; finished: boolean; error: string | null } | null;
}

/** How one source stands. */
export interface SourceStatus {
  name: string;
  account: string | null;
  /** Its webhooks and passes that are not yet finished, and those that are dead letters. */
  pending: number;
  dead: number;
  workers: number;
  collections: {
    name: string;
    table: string;
    imported: boolean;
    /** Finished polls and scans. */
    runs: number;
    objects: number;
    /** How often a row was written. */
    changes: number;
    /** The time since the table was last known to be right, not counting webhooks. */
    lagSeconds: number;
    /** Null once a run has worked again. */
    lastError: string | null;
  }[];
}

/** What `status` resolves to. */
export interface Status {
  handlers: HandlerStatus[];
  sources: SourceStatus[];
}

/** The names of the handlers here, or undefined if they cannot be loaded, which must not hide the status. */
export async function localNames({ handlers }: Config): Promise<string[] | undefined> {
  const loaded = await loadHandlers(handlers).catch(() => undefined);
  return loaded?.map(({ name }) => name);
}

export function readStatus(
  sql: Sql,
  local: readonly string[] | undefined,
  only?: string,
): Promise<HandlerStatus[]> {
  return sql.rows(
    `select s.name, s.table, pending::float8, retrying::float8, dead::float8, round(lag_seconds::numeric, 3)::float8 as "lagSeconds",
       s.paused, workers, coalesce(workers = 0 and s.name <> all ($1), false) as orphaned,
       (select json_build_object('total', b.total, 'sent', b.sent, 'finished', b.finished_at is not null, 'error', b.error)
         from rowcall.backfill b join rowcall.handler h on h.id = b.handler_id where h.name = s.name) as backfill
     from rowcall.backlog(false, $2) s order by s.name`,
    [local ?? null, only ?? null],
  );
}

export function readSources(sql: Sql): Promise<SourceStatus[]> {
  return sql.rows(
    `select s.name, s.account, coalesce(b.pending, 0)::float8 as pending, coalesce(b.dead, 0)::float8 as dead,
       coalesce(b.workers, 0) as workers,
       to_json(array(
         select json_build_object('name', collection, 'table', c.table, 'imported', imported, 'runs', runs, 'objects', objects,
           'changes', changes, 'lagSeconds', round(c.lag_seconds::numeric, 3), 'lastError', last_error)
         from rowcall.sync_status c where c.source = s.name order by collection
       )) as collections
     from rowcall.source s
     left join rowcall.backlog(true) b on b.name = 'source:' || s.name
     order by s.name`,
  );
}

/** How each installed handler and each source stands. */
export async function status(config: Config = {}): Promise<Status> {
  checkConfig(config, "status");
  const local = await localNames(config);
  return withInstalled(config, async (database) => ({
    handlers: await readStatus(database, local),
    sources: await readSources(database),
  }));
}

/** What to do about a handler whose file is gone. */
export const orphanAdvice = (name: string): string =>
  `If it was renamed, run \`rowcall handler rename ${name} NEW_NAME\` so that the new name adopts its events. If it is no longer wanted, run \`rowcall handler remove ${name}\`.`;
