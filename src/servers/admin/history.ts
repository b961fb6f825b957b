import type { EventColumns } from "../../core/1-capture/event.ts";
import { Shapes } from "../../core/1-capture/shape.ts";
import { codeOf, RowcallError } from "../../core/common/errors.ts";
import { type Database, type Sql, value } from "../../core/database/database.ts";
import { findRelation } from "../../core/database/relation.ts";
import { SHOWN_COLUMNS } from "./changes.ts";
import type { History } from "./contract.ts";
import { withHandling } from "./handling.ts";

const PAGE = 30;

/** Each given part of a key as the log would have written it. Several parts are separated by commas. */
async function keyFields(sql: Sql, table: string, key: string): Promise<string[]> {
  const types = await value<string[]>(
    sql,
    "select to_json(array(select type from rowcall.key_columns($1::regclass) order by place))",
    [table],
  );
  if (types.length === 0)
    throw new RowcallError("no_primary_key", `${table} has no primary key, so its rows cannot be looked up.`);
  const parts = types.length === 1 ? [key] : key.split(",").map((part) => part.trim());
  const invalid = new RowcallError(
    "invalid_key",
    `That is not a key of ${table}, which takes ${types.join(", ")}.`,
  );
  if (parts.length > types.length) throw invalid;
  const records = await value<string[]>(
    sql,
    `select to_json(array[${parts.map((_, at) => `textin(record_out(row($${at + 1}::${types[at]})))`)}])`,
    parts,
  ).catch((error) => {
    throw /^2[23]/.test(codeOf(error) ?? "") ? invalid : error;
  });
  return records.map((record) => record.slice(1, -1));
}

/** What happened to one row: its retained changes, newest first, and what each handler did about them. */
export function readHistory(
  database: Database,
  written: string,
  key: string,
  before: string | undefined,
): Promise<History> {
  return database.transaction(async (sql) => {
    await sql.rows(`set local statement_timeout = '30s'; set local jit = off; set local timezone = 'UTC';
      set local bytea_output = 'hex'`);
    const { name: table } = await findRelation(sql, written, "The lookup failed");
    const [watched] = await sql.rows<{ id: number }>("select id from rowcall.watched_table where name = $1", [
      table,
    ]);
    if (!watched)
      throw new RowcallError("no_such_table", `No handler watches ${table}, so its changes are not logged.`);
    const fields = await keyFields(sql, table, key);

    const rows = await sql.rows<EventColumns>(
      `select ${SHOWN_COLUMNS}, (select name from rowcall.watched_table where id = $1)
       from rowcall.row_events($1, $2, $3, ${PAGE + 1}) found(id),
         lateral (select * from rowcall.event e where e.table_id = $1 and e.id = found.id offset 0) e
       order by e.id desc`,
      [watched.id, fields, before],
      { rowMode: "array" },
    );
    return {
      changes: await withHandling(sql, new Shapes(database.pool), rows.slice(0, PAGE)),
      more: rows.length > PAGE,
    };
  });
}
