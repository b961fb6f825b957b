// What the SQL port and the guard need in the database.
import { literal, type Sql, value } from "../../core/database/database.ts";
import { hashOf } from "../../core/install/registry.ts";
import { RELEASE } from "../../core/install/release.ts";
import { activeCollections, type Provider, tableOf } from "../engine/provider.ts";
import { columnsOf } from "../engine/tables.ts";
import { SCRIPT } from "./script.ts";

/** The setting with which the port's connections start. */
export const MARK = "rowcall.sql_port";

const VERSION = `${RELEASE.revision} ${hashOf(SCRIPT.join("\n"))}`;
/** How the comment on a trigger starts if it guards every connection. */
const EVERYWHERE = "all";
const MEND = "select rowcall_sql.mend(null)";
const COUNT_FUNCTIONS = SCRIPT.join().split("create or replace function").length - 1;

/** The statements that bring the schema up to date. A later release's is left alone, as the core's is. */
export async function schemaStatements(sql: Sql): Promise<string[]> {
  const [{ version = "", isWhole = false } = {}] = await sql.rows<{ version: string; isWhole: boolean }>(
    `select coalesce(obj_description(oid, 'pg_namespace'), '') as version,
       (select count(*) >= $1 from pg_proc where pronamespace = n.oid)
         and (select count(*) = 4 from pg_class where relnamespace = n.oid and relname in ('request', 'update_tally', 'delete_tally', 'send')) as "isWhole"
     from pg_namespace n where nspname = 'rowcall_sql'`,
    [COUNT_FUNCTIONS],
  );
  if (!(Number.parseInt(version, 10) > RELEASE.revision) && (version !== VERSION || !isWhole))
    return [...SCRIPT, MEND, `comment on schema rowcall_sql is '${VERSION}'`];
  return (await value(sql, "select exists (select from rowcall_sql.wrong_privileges())")) ? [MEND] : [];
}

/** Those that are enabled. */
const readGuards = (sql: Sql): Promise<{ name: string; table: string; comment: string | null }[]> =>
  sql.rows(
    `select tgname as name, nspname || '.' || relname as table, obj_description(t.oid, 'pg_trigger') as comment
     from pg_trigger t join pg_proc p on p.oid = tgfoid join pg_class c on c.oid = tgrelid join pg_namespace n on n.oid = relnamespace
     where pronamespace = to_regnamespace('rowcall_sql') and proname = 'guard' and tgenabled in ('O', 'A')`,
  );

export async function isGuarded(sql: Sql, provider: Provider): Promise<boolean> {
  const tables = activeCollections(provider).map((collection) => tableOf(provider, collection));
  return (await readGuards(sql)).some(
    ({ table, comment }) => tables.includes(table) && comment?.startsWith(EVERYWHERE),
  );
}

/**
 * The statements that give a source's tables their triggers. Those refuse a write that would not reach the provider:
 * on the port's connections, where one would be taken to have reached it, and with `guard` on all.
 */
export async function guardStatements(sql: Sql, provider: Provider, guard: boolean): Promise<string[]> {
  const setting = (name: string): string => `pg_catalog.lower(pg_catalog.current_setting('${name}', true))`;
  const isDirect = `(${setting("rowcall.direct_writes")} in ('on', 'true')) is not true`;
  const when = guard ? isDirect : `${setting(MARK)} = 'on' and ${isDirect}`;
  const installed = await readGuards(sql);
  return activeCollections(provider).flatMap((collection) => {
    const table = tableOf(provider, collection);
    const call = `when (${when}) execute function rowcall_sql.guard(${[table, ...columnsOf(collection.columns)].map(literal)})`;
    return Object.entries({
      rowcall_guard: `before insert or update or delete on ${table} for each row ${call}`,
      rowcall_guard_truncate: `before truncate on ${table} ${call}`,
    }).flatMap(([name, definition]) => {
      const comment = `${guard ? EVERYWHERE : "port"} ${hashOf(definition)}`;
      if (installed.some((one) => one.name === name && one.table === table && one.comment === comment))
        return [];
      return [
        `create or replace trigger ${name} ${definition}`,
        `comment on trigger ${name} on ${table} is '${comment}'`,
      ];
    });
  });
}
