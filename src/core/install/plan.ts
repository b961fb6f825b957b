import { isDeepStrictEqual } from "node:util";
import pg from "pg";
import type { CoreConfig, TableConfig } from "../common/config.ts";
import { RowcallError } from "../common/errors.ts";
import type { Sql } from "../database/database.ts";
import { findRelation, type Relation, requireColumns } from "../database/relation.ts";
import type { Definition, ResolvedHandler } from "../handler/resolve.ts";
import { countUnfinished, fingerprintOf, readRegistrations } from "./registry.ts";
import { readTriggers, type Trigger, triggerStatements, type WatchedTable } from "./triggers.ts";

/** What an install has to do, worked out by reading alone. */
export interface Plan {
  /** The tables that built-in handlers bring with them. */
  provided: string[];
  /** Triggers and registrations. */
  changes: string[];
  /** The tables whose triggers are right once the changes are made. */
  tables: WatchedTable[];
  /** A table with columns that the config omits and the installed trigger still logs. */
  stillLogs: string | undefined;
  /** Each handler's table, schema-qualified. */
  tableOf: Map<ResolvedHandler, string>;
}

export interface PlanOptions {
  tables?: CoreConfig["tables"];
  /** Whether these definitions replace even newer ones that workers are running, as a rollback's must. */
  insist?: boolean;
  /** More tables whose triggers are to be checked. */
  alsoTables?: readonly number[];
  /** False before Rowcall's schema exists. Otherwise that schema must be up to date. */
  installed?: boolean;
}

type TableRow = WatchedTable & { exists: boolean };

const literal = (text: string): string => pg.escapeLiteral(text).trim();
const relationCount = ({ builtIn }: ResolvedHandler): number => builtIn.provides?.relations.length ?? 0;
const orderColumns = ({ order }: Definition): string[] => (typeof order === "object" ? order.by : []);

async function readTables(sql: Sql): Promise<TableRow[]> {
  return sql.rows(
    "select id, name, privacy, replicated, to_regclass(name) is not null as exists from rowcall.watched_table",
  );
}

/** The row for a table: its own, or the one that it had before a rename, or a new one. */
function watch(relation: Relation, tables: TableRow[], triggers: readonly Trigger[]): TableRow {
  const { name } = relation;
  const wasRenamed = (table: TableRow): boolean =>
    !table.exists && triggers.some((trigger) => trigger.table === name && trigger.tableId === table.id);
  const known = tables.find((table) => table.name === name) ?? tables.find(wasRenamed);
  if (known) return Object.assign(known, { name, exists: true });
  const id = Math.max(0, ...tables.map((table) => table.id)) + 1;
  tables.push({ id, name, privacy: null, replicated: false, exists: true });
  return tables.at(-1) as TableRow;
}

function configure(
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

function requireLogged({ definition, label }: ResolvedHandler, table: WatchedTable): void {
  const omitted = [...(definition.columns ?? []), ...orderColumns(definition)].find((column) =>
    table.privacy?.omit.includes(column),
  );
  if (omitted) {
    throw new RowcallError(
      "invalid_handler",
      `${label}: it uses the column "${omitted}", which is omitted from the log of ${table.name}. Use another, or take it out of "omit".`,
    );
  }
}

function saveTable({ id, name, privacy, replicated }: WatchedTable): string {
  return `insert into rowcall.watched_table (id, name, privacy, replicated)
values (${id}, ${literal(name)}, ${privacy ? literal(JSON.stringify(privacy)) : "null"}, ${replicated})
on conflict (id) do update set name = excluded.name, privacy = excluded.privacy, replicated = excluded.replicated`;
}

/**
 * Compares the database with these handlers. Registered handlers that are not among them keep their
 * triggers and their events, since another worker may be running them.
 */
export async function planInstall(
  sql: Sql,
  handlers: readonly ResolvedHandler[],
  { tables: settings = {}, insist = false, alsoTables = [], installed = true }: PlanOptions = {},
): Promise<Plan> {
  const coming = handlers.flatMap(({ builtIn }) => builtIn.provides?.relations ?? []);
  const provided = new Set<string>();
  // Those that make tables go first, since the others may add to them.
  for (const { builtIn } of handlers.toSorted((a, b) => relationCount(b) - relationCount(a))) {
    for (const statement of (await builtIn.provides?.statements(sql)) ?? []) provided.add(statement);
  }
  const tables = installed ? await readTables(sql) : [];
  const before = structuredClone(tables);
  const triggers = installed ? await readTriggers(sql) : [];
  const registered = installed ? await readRegistrations(sql) : [];

  const wants = new Map(
    registered.map(({ name, tableId, definition }) => [name, { tableId, on: definition.on }]),
  );
  const touched = new Set(alsoTables);
  const watched = new Map<ResolvedHandler, WatchedTable>();
  const registrations: string[] = [];

  for (const handler of handlers) {
    const { name, label, definition } = handler;
    const relation = await findRelation(sql, handler.table, label, coming);
    requireColumns(relation, definition.columns ?? [], label, "columns");
    requireColumns(relation, orderColumns(definition), label, "order");
    const table = watch(relation, tables, triggers);
    watched.set(handler, table);
    touched.add(table.id);

    const current = registered.find((registration) => registration.name === name);
    const fingerprint = fingerprintOf(table.name, definition);
    if (current?.fingerprint === fingerprint) continue;
    // Old code that restarts in the middle of a deploy leaves the newer definition in force.
    if (!insist && current?.formerFingerprints.includes(fingerprint) && current.workers > 0) continue;
    if (current && current.tableId !== table.id) {
      if ((await countUnfinished(sql, name)) > 0) {
        throw new RowcallError(
          "table_changed",
          `${label}: it now watches ${table.name}, but still has pending events or dead letters from ${current.table}. Finish those first, give the handler a new name, or drop them with \`rowcall handler remove ${name} --force\`.`,
        );
      }
      touched.add(current.tableId);
    }
    wants.set(name, { tableId: table.id, on: definition.on });
    registrations.push(
      `select rowcall.register(${literal(name)}, ${table.id}, ${literal(JSON.stringify(definition))}, '${fingerprint}')`,
    );
  }

  for (const [written, tableConfig] of Object.entries(settings)) {
    const label = `tables[${JSON.stringify(written)}] in the config`;
    const relation = await findRelation(sql, written, label, coming);
    const table = watch(relation, tables, triggers);
    configure(table, relation, tableConfig, label);
    touched.add(table.id);
  }
  for (const [handler, table] of watched) requireLogged(handler, table);

  const changes: string[] = [];
  const checked: WatchedTable[] = [];
  for (const table of tables.filter(({ id }) => touched.has(id))) {
    const ops = new Set([...wants.values()].flatMap(({ tableId, on }) => (tableId === table.id ? on : [])));
    if (!table.exists && ops.size > 0) continue;
    if (!before.some((old) => isDeepStrictEqual(old, table))) changes.push(saveTable(table));
    changes.push(...triggerStatements(table, ops, triggers));
    checked.push(table);
  }
  return {
    provided: [...provided],
    // A new cursor starts only once its trigger holds the table's lock, so no writer falls between the two.
    changes: [...changes, ...registrations],
    tables: checked,
    stillLogs: checked.find(({ id, privacy }) =>
      privacy?.omit.some((column) => !before.find((old) => old.id === id)?.privacy?.omit.includes(column)),
    )?.name,
    tableOf: new Map([...watched].map(([handler, table]) => [handler, table.name])),
  };
}
