import { type Sql, value } from "../database/database.ts";
import { RELEASE } from "./release.ts";

const namesIn = (files: readonly string[], pattern: RegExp): string[] =>
  files.flatMap((file) => [...file.matchAll(pattern)].map(([, name]) => name as string));

const absent = (sql: Sql, relations: string[], functions: string[] = []): Promise<string[]> =>
  value(
    sql,
    `select to_json(array(
       select name from unnest($1::text[]) name where to_regclass(name) is null
       union all
       select name from unnest($2::text[]) name where not exists (
         select from pg_proc where proname = split_part(name, '.', 2)::name and pronamespace = to_regnamespace(split_part(name, '.', 1)))))`,
    [relations, functions],
  );

const TABLE = /^create table (rowcall\.\w+)/gm;

/** The tables, views and functions of this release that the database lacks. */
export const missingParts = (sql: Sql): Promise<string[]> =>
  absent(
    sql,
    [
      ...namesIn(RELEASE.migrations, TABLE),
      ...namesIn(RELEASE.views, /^create or replace view (rowcall\.\w+)/gm),
    ],
    namesIn(RELEASE.functions, /^create or replace (?:function|procedure) (rowcall\w*\.\w+)/gm),
  );

/** A dump of the schema alone has no rows, so a function also tells how many migrations have run. */
export const migrationMark = `create or replace function rowcall.migration() returns int language sql as $$ select ${RELEASE.migrations.length} $$;`;

/** How many migrations have run, in a database that has no record of an install. */
export async function countMigrations(sql: Sql): Promise<number> {
  if ((await absent(sql, [], ["rowcall.migration"])).length === 0)
    return value(sql, "select rowcall.migration()");
  const tables = namesIn(RELEASE.migrations.slice(0, 1), TABLE);
  return (await absent(sql, tables)).length < tables.length ? 1 : 0;
}

/** Those of the relations in the schema `rowcall` that the one set aside lacks, and what ties them to the others. */
const TO_MOVE = `
  with made as (select * from pg_class where relnamespace = 'rowcall'::regnamespace)
  select 'move' as step, format('alter table rowcall.%I set schema rowcall_damaged', relname) as statement from made
  where to_regclass(format('rowcall_damaged.%I', relname)) is null and (relkind = 'r' or relkind = 'S' and not exists (
    select from pg_depend where (classid, objid) = ('pg_class'::regclass, made.oid) and deptype in ('a', 'i')))
  union all
  select 'tie', format('alter table rowcall.%I drop constraint if exists %I, add constraint %2$I %s not valid', relname, conname, pg_get_constraintdef(k.oid))
  from made join pg_constraint k on conrelid = made.oid and contype = 'f'
  union all
  select 'tie', format('alter table rowcall.%I alter %I set default %s', relname, attname, pg_get_expr(adbin, adrelid))
  from made join pg_attrdef on adrelid = made.oid join pg_attribute on (attrelid, attnum) = (adrelid, adnum)
  where pg_get_expr(adbin, adrelid) ~ '^(next|curr)val'`;

/**
 * Makes again any table that has been dropped, and keeps the others as they are. The migrations that had run are
 * run once more in an empty schema, and what is missing is taken from there. Resolves to whether any was.
 */
export async function restoreTables(
  sql: Sql,
  migrations: readonly string[],
  run: (statements: readonly string[]) => Promise<void>,
): Promise<boolean> {
  if ((await absent(sql, namesIn(migrations, TABLE))).length === 0) return false;
  await run(["alter schema rowcall rename to rowcall_damaged", ...migrations]);
  const steps = await sql.rows<{ step: string; statement: string }>(TO_MOVE);
  const all = (step: string): string[] => steps.flatMap((one) => (one.step === step ? one.statement : []));
  await run([
    ...all("move"),
    "drop schema rowcall cascade",
    "alter schema rowcall_damaged rename to rowcall",
    ...all("tie"),
  ]);
  return true;
}
