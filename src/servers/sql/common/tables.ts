import { type Sql, value } from "../../../core/database/database.ts";
import {
  activeCollections,
  type Collection,
  type Provider,
  tableOf,
} from "../../../sources/engine/provider.ts";
import { columnsOf } from "../../../sources/engine/tables.ts";

const MOST_ROWS = 100;

/** A synced table, which the accounts of one provider share. */
export interface SyncedTable {
  /** With its schema, and no quotes. */
  name: string;
  schema: string;
  collection: Collection;
  providers: [Provider, ...Provider[]];
  /** How many rows one statement may write. */
  mostRows: number;
}

export interface Column {
  name: string;
  /** Its name in the update sink. */
  slot: string;
  isJson: boolean;
  /** Whether it is the user's, and not the provider's. */
  isOwn: boolean;
}

/** By name. */
export function syncedTables(providers: readonly Provider[]): Map<string, SyncedTable> {
  const tables = new Map<string, SyncedTable>();
  for (const provider of providers) {
    const mostRows = "batchSize" in provider.writer ? provider.writer.batchSize : MOST_ROWS;
    for (const collection of activeCollections(provider)) {
      const name = tableOf(provider, collection);
      const known = tables.get(name);
      if (known) known.providers.push(provider);
      else tables.set(name, { name, schema: provider.provider, collection, providers: [provider], mostRows });
    }
  }
  return tables;
}

/** There are none if the table is not there. */
export const readColumns = (sql: Sql, { name, collection }: SyncedTable): Promise<Column[]> =>
  sql.rows(
    `select name, slot, type = 'jsonb' as "isJson", name <> all ($2 || (select rowcall_sql.described($1))) as "isOwn"
     from rowcall_sql.columns(to_regclass($1)) order by place`,
    [name, columnsOf(collection.columns)],
    { name: "rowcall_sql_columns" },
  );

/** See sql/port/2-sinks.sql. */
export const sinkOf = (sql: Sql, { name }: SyncedTable): Promise<string> =>
  value(sql, "select rowcall_sql.sinks($1)", [name]);
