import { isDeepStrictEqual } from "node:util";
import { type CoreConfig, RETENTION_DAYS } from "../common/config.ts";
import { codeOf, RowcallError } from "../common/errors.ts";
import { literal, type Sql } from "../database/database.ts";
import { findRelation, type Relation, requireColumns } from "../database/relation.ts";
import { schemaAdvice, type UrlSchema } from "../database/url-schema.ts";
import type { Advice } from "../handler/built-in.ts";
import type { Definition, ResolvedHandler } from "../handler/resolve.ts";
import { decide, type Installer } from "./deploy.ts";
import { countUnfinished, fingerprintOf, readRegistrations } from "./registry.ts";
import { configure, findView, readTables, saveTable, watch } from "./tables.ts";
import { checkTimers } from "./timers.ts";
import { dropTrigger, readTriggers, triggerStatements, type WatchedTable } from "./triggers.ts";

/** What an install has to do, worked out by reading alone. */
export interface Plan {
  /** The statements that make the tables that built-in handlers bring with them, and those tables' names. */
  provided: string[];
  providedTables: string[];
  /** Triggers and registrations. */
  changes: string[];
  /** The tables whose triggers are right once the changes are made. */
  tables: WatchedTable[];
  /** A table with columns that the config omits and the installed trigger still logs. */
  stillLogs: string | undefined;
  /** Each handler's table, schema-qualified, by the name that the handler knows. */
  tableOf: Map<ResolvedHandler, string>;
  /** What is allowed, but may not be what was meant. */
  warnings: Advice[];
}

export interface PlanOptions extends Pick<CoreConfig, "tables" | "retentionDays"> {
  by?: Installer;
  /** More tables whose triggers are to be checked. */
  alsoTables?: readonly number[];
  /** False before Rowcall's schema exists. Otherwise that schema must be up to date. */
  installed?: boolean;
  /** Names that would mean another table in this schema get a warning. */
  urlSchema?: UrlSchema;
}

const relationCount = ({ builtIn }: ResolvedHandler): number => builtIn.provides?.relations.length ?? 0;
const orderColumns = ({ order }: Definition): string[] => (typeof order === "object" ? order.by : []);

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

/**
 * Compares the database with these handlers. Registered handlers that are not among them keep their
 * triggers and their events, since another worker may be running them.
 */
export async function planInstall(
  sql: Sql,
  handlers: readonly ResolvedHandler[],
  {
    tables: settings = {},
    retentionDays,
    by = "starting worker",
    alsoTables = [],
    installed = true,
    urlSchema,
  }: PlanOptions = {},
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

  /** Also finds a table by its former name, if a view of it has that now and a handler was installed under it. */
  const findEvenRenamed = (written: string, label: string): Promise<Relation & { knownAs?: string }> =>
    findRelation(sql, written, label, coming, urlSchema).catch(async (error) => {
      const view = codeOf(error) === "not_a_table" && (await findView(sql, written));
      if (!view) throw error;
      const former = registered.find(({ name, fingerprint, formerFingerprints }) => {
        const handler = handlers.find((one) => one.name === name);
        return (
          handler &&
          [fingerprint, ...formerFingerprints].includes(fingerprintOf(view.name, handler.definition))
        );
      });
      const renamed = before.find(({ id, name }) => id === former?.tableId || name === view.name)?.actual;
      if (!renamed || !view.reads.includes(renamed)) throw error;
      return { ...(await findRelation(sql, renamed, label)), knownAs: view.name };
    });

  const warnings: Advice[] = [];
  const find: typeof findEvenRenamed = async (written, label) => {
    const relation = await findEvenRenamed(written, label);
    const advice =
      urlSchema && (await schemaAdvice(sql, urlSchema, written, relation.knownAs ?? relation.name));
    if (advice) warnings.push({ code: "schema_ignored", message: `${label}: ${advice}` });
    return relation;
  };

  const wants = new Map(
    registered.map(({ name, tableId, definition, keptFor }) => [
      name,
      { tableId, on: [...definition.on, ...(keptFor?.on ?? [])] },
    ]),
  );
  const touched = new Set(alsoTables);
  const watched = new Map<ResolvedHandler, WatchedTable>();
  const tableOf = new Map<ResolvedHandler, string>();
  const [takeUps, registrations]: [string[], string[]] = [[], []];

  for (const handler of handlers) {
    const { name, label, definition } = handler;
    const relation = await find(handler.table, label);
    requireColumns(relation, definition.columns ?? [], label, "columns");
    requireColumns(relation, orderColumns(definition), label, "order");
    const table = watch(relation, tables);
    watched.set(handler, table);
    tableOf.set(handler, relation.knownAs ?? table.name);
    touched.add(table.id);

    const current = registered.find((registration) => registration.name === name);
    const fingerprint = fingerprintOf(relation.knownAs ?? table.name, definition);
    const action = decide(current, { fingerprint, tableId: table.id, waits: definition.waits }, by);
    if (action === "leave") continue;
    await checkTimers(sql, handler, relation, current);
    if (current && current.tableId !== table.id) {
      if ((await countUnfinished(sql, name)) > 0) {
        throw new RowcallError(
          "table_changed",
          `${label}: it now watches ${table.name}, but still has pending events or dead letters from ${current.table}. Finish those first, give the handler a new name, or drop them with \`rowcall handler remove ${name} --force\`.`,
        );
      }
      touched.add(current.tableId);
    }
    const kept = action === "stand in" ? (current?.keptFor ?? current?.definition) : undefined;
    wants.set(name, { tableId: table.id, on: [...definition.on, ...(kept?.on ?? [])] });
    if (current?.keptFor) takeUps.push(`select rowcall.take_up(${current.id})`);
    registrations.push(
      `select rowcall.register(${literal(name)}, ${table.id}, ${literal(JSON.stringify(definition))}, '${fingerprint}', ${kept !== undefined})`,
    );
  }

  // Only a worker's heartbeat shortens it, which knows what the handler's other workers ask for.
  const keptLonger = handlers.filter(
    (handler) =>
      (retentionDays ?? 0) >
      (registered.find(({ name }) => name === handler.name)?.retentionDays ?? RETENTION_DAYS),
  );
  if (keptLonger.length > 0) {
    registrations.push(
      `update rowcall.handler set retention_days = ${retentionDays} where name in (${keptLonger.map(({ name }) => literal(name))})`,
    );
  }

  for (const [written, tableConfig] of Object.entries(settings)) {
    const label = `tables[${JSON.stringify(written)}] in the config`;
    const relation = await find(written, label);
    const table = watch(relation, tables);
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
  // Triggers that came with a dump without rows would fill the log for no one. Those on a copy of a table do
  // nothing, so a worker does not lock a table that is not its own to drop them.
  const strays = triggers.filter(({ tableId, table, droppable }) => {
    const madeFor = tables.find(({ id }) => id === tableId);
    if (!droppable || !madeFor) return droppable;
    if (madeFor.name === table) return false;
    if (madeFor.actual === table) return checked.includes(madeFor);
    return by === "command" || checked.some(({ name }) => name === table);
  });
  return {
    provided: [...provided],
    providedTables: coming.map(({ name }) => name),
    // A new cursor starts only once its trigger holds the table's lock, so no writer falls between the two.
    // Whatever may take long comes before that lock.
    changes: [...takeUps, ...strays.map(dropTrigger), ...changes, ...registrations],
    tables: checked,
    stillLogs: checked.find(({ id, privacy }) =>
      privacy?.omit.some((column) => !before.find((old) => old.id === id)?.privacy?.omit.includes(column)),
    )?.name,
    tableOf,
    warnings,
  };
}
