import pg from "pg";
import type { Sql } from "../database/database.ts";
import type { Op } from "../handler/define.ts";

/** A row of rowcall.watched_table. */
export interface WatchedTable {
  id: number;
  name: string;
  privacy: { omit: string[]; known: string[] } | null;
  replicated: boolean;
}

/** One of Rowcall's triggers, as the catalog has it. */
export interface Trigger {
  name: string;
  tableId: number;
  table: string;
  type: number;
  args: string;
  /** The firing modes of the trigger and its copies on partitions: O for the usual, A for always. */
  modes: string;
}

// The bits of pg_trigger.tgtype.
const ROW = 1;
const BITS: Record<Op, number> = { insert: 4, delete: 8, update: 16, truncate: 32 };

export function readTriggers(sql: Sql): Promise<Trigger[]> {
  return sql.rows(
    `select t.tgname as name, substring(t.tgname from '[0-9]+$')::int as "tableId",
       format('%I.%I', n.nspname, c.relname) as table, t.tgtype as type, encode(t.tgargs, 'hex') as args,
       (select string_agg(distinct tgenabled::text, '') from pg_trigger where tgname = t.tgname) as modes
     from pg_trigger t join pg_class c on c.oid = t.tgrelid join pg_namespace n on n.oid = c.relnamespace
     where t.tgfoid = to_regproc('rowcall.capture') and t.tgparentid = 0 and t.tgname ~ '^00_rowcall_(truncate_)?[0-9]+$'`,
  );
}

/**
 * The statements that give a table triggers for just these operations. None if it has them, so that
 * starting a worker takes no lock on the table.
 *
 * A table's triggers fire in order of name. These sort first, so that a change is logged before any
 * further change that another trigger makes in answer to it.
 */
export function triggerStatements(
  table: WatchedTable,
  ops: ReadonlySet<Op>,
  existing: readonly Trigger[],
): string[] {
  const { id, privacy } = table;
  const rowOps = (["insert", "update", "delete"] as const).filter((op) => ops.has(op));
  const rowArgs = privacy
    ? [`${id}`, JSON.stringify({ omit: privacy.omit, known: privacy.known })]
    : [`${id}`];
  const wanted = [
    { name: `00_rowcall_${id}`, on: rowOps, level: "row", args: rowArgs },
    {
      name: `00_rowcall_truncate_${id}`,
      on: ops.has("truncate") ? ["truncate" as const] : [],
      level: "statement",
      args: [`${id}`],
    },
  ].filter(({ on }) => on.length > 0);

  const statements = existing
    .filter((trigger) => trigger.tableId === id)
    .filter((trigger) => trigger.table !== table.name || !wanted.some(({ name }) => name === trigger.name))
    .map((trigger) => `drop trigger "${trigger.name}" on ${trigger.table}`);

  for (const { name, on, level, args } of wanted) {
    const current = existing.find((trigger) => trigger.name === name && trigger.table === table.name);
    const type = on.reduce((bits, op) => bits | BITS[op], level === "row" ? ROW : 0);
    const same =
      current?.type === type && current.args === Buffer.from(`${args.join("\0")}\0`).toString("hex");
    if (same && current.modes === (table.replicated ? "A" : "O")) continue;
    // Replacing a trigger also enables it, on every partition.
    statements.push(
      `create or replace trigger "${name}" after ${on.join(" or ")} on ${table.name}\nfor each ${level} execute function rowcall.capture(${args.map((arg) => pg.escapeLiteral(arg).trim()).join(", ")})`,
    );
    if (table.replicated) statements.push(`alter table ${table.name} enable always trigger "${name}"`);
  }
  return statements;
}
