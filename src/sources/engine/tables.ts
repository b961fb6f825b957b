import pg from "pg";
import type { Logger } from "pino";
import { messageOf, RowcallError } from "../../core/common/errors.ts";
import { literal, type Sql, value } from "../../core/database/database.ts";
import type { Relation } from "../../core/database/relation.ts";
import { type Columns, type Field, typeOf } from "./columns.ts";
import { fieldStatements, isDescribed } from "./described.ts";
import { activeCollections, type Collection, type Provider, tableOf } from "./provider.ts";

export const primaryKeyOf = ({ sharesIds }: Provider): string[] =>
  sharesIds ? ["id", "account_id"] : ["id"];

/** Lets a transaction write to synced tables though they are guarded. */
export const PAST_GUARD = "set_config('rowcall.direct_writes', 'on', true)";

function definitions(columns: Columns): [name: string, type: string][] {
  return [
    ["id", "text"],
    ["account_id", "text"],
    ...Object.entries(columns).map(([name, column]): [string, string] => [name, typeOf(column)]),
    ["deleted", "boolean not null default false"],
    ["data", "jsonb not null default '{}'"],
  ];
}

export const columnsOf = (columns: Columns): string[] => definitions(columns).map(([name]) => name);

/** What accounts have described for the install that is under way. */
const described = new WeakMap<Collection, readonly Field[]>();

/**
 * Asks the account for the columns of the tables that lack them or, if `thorough`, of all. It may come before
 * there is anywhere to book a request. A provider that is down stops no install: its columns come with its rows.
 */
export async function describeTables(
  sql: Sql,
  provider: Provider,
  { logger, thorough }: { logger: Logger; thorough: boolean },
): Promise<void> {
  const asking = activeCollections(provider).map(async (collection) => {
    const table = tableOf(provider, collection);
    if (!collection.describe || (!thorough && (await isDescribed(sql, table)))) return;
    await collection
      .describe((send) => send(), true)
      .then(
        (fields) => described.set(collection, fields),
        (error) =>
          logger.warn(
            `The fields of ${table} could not be read, so it may lack columns. ${messageOf(error)}`,
          ),
      );
  });
  await Promise.all(asking);
}

export const relationsOf = (provider: Provider): Relation[] =>
  activeCollections(provider).map((collection) => ({
    name: tableOf(provider, collection),
    columns: [
      ...columnsOf(collection.columns),
      ...(described.get(collection) ?? []).map(({ column }) => column),
    ],
    primaryKey: primaryKeyOf(provider),
  }));

/** The rows of a table that was dropped are wanted back, unlike rows that were deleted. */
async function refillStatements(sql: Sql, provider: Provider, collection: Collection): Promise<string[]> {
  const theirs = `where (source, collection) = (${literal(provider.name)}, ${literal(collection.name)})`;
  const hadRows =
    (await value(sql, "select to_regclass('rowcall.synced_object') is not null")) &&
    (await value(sql, `select exists (select from rowcall.synced_object ${theirs})`));
  return hadRows
    ? [
        `update rowcall.synced_object set confirmed_ms = 0 ${theirs}`,
        `select rowcall.scan_in_full(${literal(tableOf(provider, collection))})`,
      ]
    : [];
}

/** The statements that make a source's missing tables and columns. They have no foreign keys and no enums. */
export async function tableStatements(sql: Sql, provider: Provider): Promise<string[]> {
  const existing = await sql.rows<{ name: string | null; columns: string[]; key: string[] }>(
    `select c.relname as name,
       to_json(array(select attname from pg_attribute where attrelid = c.oid and attnum > 0)) as columns,
       to_json(array(select attname from pg_constraint join pg_attribute on attrelid = conrelid and attnum = any (conkey)
         where conrelid = c.oid and contype = 'p' order by attname desc)) as key
     from pg_namespace n left join pg_class c on c.relnamespace = n.oid and c.relkind in ('r', 'p') where n.nspname = $1`,
    [provider.provider],
  );
  const key = primaryKeyOf(provider).join(", ");
  const statements = existing.length > 0 ? [] : [`create schema ${provider.provider}`];
  for (const collection of activeCollections(provider)) {
    const table = tableOf(provider, collection);
    const found = existing.find(({ name }) => name === collection.name);
    const missing = definitions(collection.columns)
      .filter(([name]) => !found?.columns.includes(name))
      .map(([name, type]) => `${pg.escapeIdentifier(name)} ${type}`);
    if (!found) {
      statements.push(`create table ${table} (\n  ${missing.join(",\n  ")},\n  primary key (${key})\n)`);
      statements.push(...(await refillStatements(sql, provider, collection)));
    } else if (found.key.join(", ") !== key) {
      throw new RowcallError(
        "table_conflict",
        `${table} exists without the primary key (${key}), so another tool may own it. Rename it or its schema, and the source will make its own.`,
      );
    } else if (missing.length > 0) {
      statements.push(`alter table ${table}\n  add ${missing.join(",\n  add ")}`);
    }
    const fields = described.get(collection);
    if (fields) statements.push(...(await fieldStatements(sql, table, fields)));
  }
  return statements;
}
