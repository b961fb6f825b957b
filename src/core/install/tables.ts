import { isDeepStrictEqual } from "node:util";
import type { TableConfig } from "../common/config.ts";
import { RowcallError } from "../common/errors.ts";
import { literal, type Sql, value } from "../database/database.ts";
import { type Relation, requireColumns } from "../database/relation.ts";
import type { WatchedTable } from "./triggers.ts";

export interface TableRow extends WatchedTable {
  /** Whether a table has its name. */
  exists: boolean;
  /** The name of the table that has its triggers. */
  actual: string | null;
}

const QUALIFIED =
  "(select format('%I.%I', nspname, c.relname) from pg_namespace n where n.oid = c.relnamespace)";

export function readTables(sql: Sql): Promise<TableRow[]> {
  return sql.rows(
    `select id, name, privacy, replicated,
       exists (select from pg_class where oid = to_regclass(name) and relkind in ('r', 'p')) as exists,
       (select ${QUALIFIED} from pg_class c where c.oid = (select rowcall.table_of(t))) as actual
     from rowcall.watched_table t`,
  );
}

/** If `written` names a view: its qualified name, and those of the tables that it reads. */
export async function findView(
  sql: Sql,
  written: string,
): Promise<{ name: string; reads: string[] } | undefined> {
  const [view] = await sql.rows<{ name: string; reads: string[] }>(
    `select ${QUALIFIED} as name, to_json(array(
       select ${QUALIFIED} from pg_rewrite r join pg_depend d on (d.classid, d.objid) = ('pg_rewrite'::regclass, r.oid)
       join pg_class c on c.oid = d.refobjid where r.ev_class = to_regclass($1))) as reads
     from pg_class c where c.oid = to_regclass($1) and relkind = 'v'`,
    [written],
  );
  return view;
}

/** The qualified names of tables or views. */
export function qualify(sql: Sql, written: readonly string[]): Promise<string[]> {
  return value(
    sql,
    `select to_json(array(select ${QUALIFIED} from unnest($1::text[]) name, pg_class c where c.oid = to_regclass(name)))`,
    [written],
  );
}

/** The row for a table: its own, or the one that it had before a rename, or a new one. */
export function watch({ name }: Relation, tables: TableRow[]): TableRow {
  const known =
    tables.find((table) => table.name === name) ??
    tables.find((table) => !table.exists && table.actual === name);
  if (known) return Object.assign(known, { name, exists: true });
  const id = Math.max(0, ...tables.map((table) => table.id)) + 1;
  tables.push({ id, name, privacy: null, replicated: false, exists: true, actual: null });
  return tables.at(-1) as TableRow;
}

export function configure(
  table: WatchedTable,
  relation: Relation,
  { omit, replicated }: TableConfig,
  label: string,
): void {
  table.replicated = replicated ?? table.replicated;
  if (!omit) return;
  requireColumns(relation, omit, label, "omit");
  const key = omit.find((column) => relation.primaryKey.includes(column));
  if (key) {
    throw new RowcallError(
      "invalid_option",
      `${label}: "${key}" is in the primary key, so take it out of "omit".`,
    );
  }
  const sorted = [...new Set(omit)].sort();
  if (isDeepStrictEqual(sorted, table.privacy?.omit)) return;
  const known = relation.columns.filter((column) => !omit.includes(column));
  table.privacy = sorted.length > 0 ? { omit: sorted, known } : null;
}

export function saveTable({ id, name, privacy, replicated }: WatchedTable): string {
  return `insert into rowcall.watched_table (id, name, privacy, replicated)
values (${id}, ${literal(name)}, ${privacy ? literal(JSON.stringify(privacy)) : "null"}, ${replicated})
on conflict (id) do update set name = excluded.name, privacy = excluded.privacy, replicated = excluded.replicated`;
}
