import { literal, type Sql } from "../database/database.ts";
import type { Op } from "../handler/define.ts";
import { hashOf } from "./registry.ts";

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
  /** Its last argument, which is a hash of all the rest of it. */
  mark: string;
  /** The firing modes of the trigger and its clones on partitions: O for the usual, A for always. */
  modes: string;
  /** Only a table's owner may drop a trigger. */
  droppable: boolean;
}

export function readTriggers(sql: Sql): Promise<Trigger[]> {
  return sql.rows(
    `select t.tgname as name, substring(t.tgname from '[0-9]+$')::int as "tableId",
       format('%I.%I', n.nspname, c.relname) as table, pg_has_role(c.relowner, 'usage') as droppable,
       case when t.tgqual is null then '' else left(right(encode(t.tgargs, 'escape'), 20), 16) end as mark,
       (select string_agg(distinct tgenabled::text, '') from pg_trigger
         where tgname = t.tgname and tgrelid = any (c.oid || array(select relid::oid from pg_partition_tree(c.oid)))) as modes
     from pg_trigger t join pg_class c on c.oid = t.tgrelid join pg_namespace n on n.oid = c.relnamespace
     where t.tgfoid = to_regproc('rowcall.capture') and t.tgparentid = 0 and t.tgname ~ '^00_rowcall_([a-z]+_)?[0-9]{1,9}$'`,
  );
}

export const dropTrigger = ({ name, table }: Trigger): string => `drop trigger "${name}" on ${table}`;

/** A trigger's WHEN clause does the logging, and can name only the rows that all of its operations have. */
function conditionFor(op: Op, { id, name, privacy }: WatchedTable): string {
  const rows = {
    insert: "new.*, null",
    update: "new.*, old.*",
    delete: "old.*, null",
    truncate: `${literal(name)}::regclass, null`,
  }[op];
  const call = `rowcall_capture.log(${id}, '${hashOf(name)}', '${op[0]}', ${rows}, ${privacy ? literal(privacyOf(privacy)) : "null"})`;
  // For a row that moves between partitions, Postgres also tries the parent's update triggers, with no table's oid.
  return op === "update" ? `(old.tableoid <> 0 or new.tableoid <> 0) and ${call}` : call;
}

const privacyOf = ({ omit, known }: NonNullable<WatchedTable["privacy"]>): string =>
  JSON.stringify({ omit, known });

/**
 * The statements that give a table triggers for just these operations. None if it has them, so that
 * starting a worker takes no lock on the table.
 */
export function triggerStatements(
  table: WatchedTable,
  ops: ReadonlySet<Op>,
  existing: readonly Trigger[],
): string[] {
  const { id, privacy, replicated } = table;
  const statements: string[] = [];
  for (const op of ["insert", "update", "delete", "truncate"] as const) {
    const name = op === "insert" ? `00_rowcall_${id}` : `00_rowcall_${op}_${id}`;
    const current = existing.find((trigger) => trigger.name === name && trigger.table === table.name);
    if (!ops.has(op) && (!current || current.droppable)) {
      if (current) statements.push(dropTrigger(current));
      continue;
    }
    const head = `create or replace trigger "${name}" after ${op} on ${table.name} for each ${op === "truncate" ? "statement" : "row"}
when (${ops.has(op) ? conditionFor(op, table) : "false"})`;
    const mark = hashOf(head);
    if (current?.mark === mark && current.modes === (replicated ? "A" : "O")) continue;
    // Replacing a trigger also enables it, on every partition.
    statements.push(
      `${head}\nexecute function rowcall.capture('${id}', ${literal(privacy ? privacyOf(privacy) : "")}, '${mark}')`,
    );
    if (replicated) statements.push(`alter table ${table.name} enable always trigger "${name}"`);
  }
  return statements;
}
