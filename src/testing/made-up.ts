import pg from "pg";
import { EVENT_COLUMNS, type EventColumns, readEvents } from "../core/1-capture/event.ts";
import { Shapes } from "../core/1-capture/shape.ts";
import { isWanted } from "../core/3-dispatch/filter.ts";
import { readKeys } from "../core/3-dispatch/key.ts";
import { RowcallError } from "../core/common/errors.ts";
import type { Database } from "../core/database/database.ts";
import { findRelation, requireColumns } from "../core/database/relation.ts";
import type { AnyRow, Op } from "../core/handler/define.ts";
import { findListed, onTable, type Registration, tablesOf } from "../core/install/registry.ts";

/** Columns that are left out are null. For an update, `old` needs only the columns that differ. */
export interface MadeUpEvent {
  /** Which of the handler's tables. It is needed only if there are several. */
  table?: string;
  /** Default: "update" if there is an `old`, and else "insert". */
  op?: Op;
  row?: AnyRow;
  old?: AnyRow;
  origin?: string;
  /** As if from `set local rowcall.context`. */
  context?: unknown;
}

async function choose(database: Database, handler: string, table: string | undefined): Promise<Registration> {
  const listed = await findListed(database, handler);
  if (table !== undefined) return onTable(listed, handler, table);
  if (listed.length === 1) return listed[0] as Registration;
  throw new RowcallError(
    "invalid_option",
    `${handler} watches ${tablesOf(listed)}. Give the event a "table" to say which.`,
  );
}

/** Logs an event for one handler alone, without touching its table. Resolves to its id, or to undefined if the handler does not want it. */
export async function addMadeUpEvent(
  database: Database,
  handler: string,
  { table: written, row = {}, old, op = old ? "update" : "insert", origin, context }: MadeUpEvent,
): Promise<string | undefined> {
  if (old && op !== "update") throw new RowcallError("invalid_option", 'Only an update has an "old".');
  const { id, tableId, table, definition } = await choose(database, handler, written);
  const relation = await findRelation(database, table, handler);
  requireColumns(relation, Object.keys({ ...row, ...old }), handler, "row");
  const columns = await database.rows<{ name: string; type: string }>(
    "select attname as name, format_type(atttypid, atttypmod) as type from pg_attribute where attrelid = $1::regclass and attnum > 0 and not attisdropped order by attnum",
    [table],
  );

  const values: unknown[] = [];
  const rendered = (fields: AnyRow): string => {
    const casts = columns.map(({ name, type }) => {
      const given = fields[name] ?? null;
      return `$${values.push(/^jsonb?$/.test(type) && given !== null ? JSON.stringify(given) : given)}::${type}`;
    });
    return `rowcall.render(row(${casts})::${table}, t.privacy, rowcall.shape(null::${table}))`;
  };
  const statement = `insert into rowcall.event as e (stream, table_id, op, shape, row_text, old_text, origin, context)
    select rowcall.stream(t.id, 0), t.id, ${pg.escapeLiteral(op.charAt(0))}, new.shape,
      ${op === "truncate" ? "null" : "new.row_text"}, ${op === "update" ? "old.row_text" : "null"}, $${values.push(origin)}, $${values.push(JSON.stringify(context))}
    from rowcall.watched_table t, ${rendered(row)} new, ${rendered({ ...row, ...old })} old
    where t.id = ${tableId} returning ${EVENT_COLUMNS}`;

  const keyOf = await readKeys(database, { id, definition });
  return database.transaction(async (sql) => {
    const [event] = readEvents(
      await sql.rows<EventColumns>(statement, values, { rowMode: "array" }),
      new Shapes(database.pool),
    );
    if (!event || !isWanted(definition, event)) return undefined;
    // As if its timer had gone off.
    if (definition.waits === "at")
      await sql.rows("insert into rowcall.waited values ($1, $2, now(), $3)", [
        event.id,
        id,
        { time: event.atMs },
      ]);
    await sql.rows("select rowcall.lock($1), rowcall.hold($1, $2, $3)", [id, [event.id], [keyOf(event)]]);
    return event.id;
  });
}
