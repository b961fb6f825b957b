import type { CoreConfig } from "../common/config.ts";
import { codeOf, RowcallError } from "../common/errors.ts";
import { type Database, type Sql, withDatabase } from "./database.ts";
import { LOCK_TIMEOUT } from "./explain.ts";

/** A session that holds a lock in Rowcall's way, and is not itself waiting. */
export interface Blocker {
  /** Such as `process 123 ("psql")`. */
  who: string;
  /** The handler whose own query it blocks, or null if it blocks Rowcall's. */
  handlerId: number | null;
  /** The transaction by which it was found, if it was. */
  xid: string | null;
}

// It reads only the catalog, so no lock on Rowcall's tables can hold it up.
const BLOCKERS = `
  with recursive locks as materialized (select * from pg_locks), chain(handler, xid, pid) as (
    select handler::int, null, unnest(pg_blocking_pids(a.pid))
    from locks l join pg_stat_activity a using (pid), substring(application_name, '^rowcall handler ([0-9]{1,9})[.]') handler
    where not granted and datname = current_database() and application_name like 'rowcall % ' || $1
      and waitstart < clock_timestamp() - case when handler is null then 200 else $3::float8 end * interval '1 ms'
    union
    select null, transactionid::text, coalesce(pid, 0) from locks where granted and transactionid::text = any ($2)
    union
    select null, null, coalesce(pid, 0) from locks join pg_class c on c.oid = relation
    where database = (select oid from pg_database where datname = current_database())
      and mode ~ '^(Share|ShareRowExclusive|Exclusive|AccessExclusive)Lock$'
      and relnamespace in (select oid from pg_namespace where nspname ~ '^rowcall(_jobs)?$')
    union
    select handler, xid, unnest(pg_blocking_pids(pid)) from chain
  )
  select handler as "handlerId", xid,
    case when pid = 0 then 'a prepared transaction' else format('process %s', pid) end
      || coalesce(' ("' || nullif(application_name, '') || '")', '') as who
  from chain left join pg_stat_activity using (pid) where pg_blocking_pids(pid) = '{}' order by pid`;

/**
 * Who has locked Rowcall's tables, or is running one of `xids`, or keeps a worker's sessions waiting. A handler's
 * query counts once it has waited for `handlerMs`.
 */
export const findBlockers = (
  sql: Sql,
  { workerId = "%", xids = [] as string[], handlerMs = 0 } = {},
): Promise<Blocker[]> => sql.rows(BLOCKERS, [workerId, xids, handlerMs]);

/** A sentence that names them, or "" if there are none. */
export function blame(blockers: readonly Blocker[]): string {
  const names = [...new Set(blockers.map(({ who }) => who))].slice(0, 3);
  if (names.length === 0) return "";
  return `It is blocked by a lock of ${names.join(" and ")}. Let that finish, or end it with pg_terminate_backend.`;
}

/** The same sentence about whatever is in the way of Rowcall's own queries. */
export const blameForLocks = async (sql: Sql): Promise<string> =>
  blame((await findBlockers(sql)).filter(({ handlerId }) => handlerId === null));

/** Opens the database to look at it. If a lock is in the way, it names the holder rather than wait. */
export function inspecting<Result>(
  config: CoreConfig,
  use: (database: Database) => Promise<Result>,
): Promise<Result> {
  const explained = (database: Database): Promise<Result> =>
    use(database).catch(async (cause) => {
      if (codeOf(cause) !== LOCK_TIMEOUT) throw cause;
      const why = (await blameForLocks(database)) || "The lock has just gone, so try again.";
      throw new RowcallError(
        "locked",
        `Rowcall cannot read its tables, so its handlers may have stalled. ${why}`,
        { cause },
      );
    });
  return withDatabase(config, explained, { lockMs: 5000 });
}
