// Finds the writes in a parse tree, and the synced tables that they name.
import type {
  DeleteStmt,
  InsertStmt,
  Node,
  RangeVar,
  RawStmt,
  ResTarget,
  UpdateStmt,
  WithClause,
} from "libpg-query";
import pg from "pg";
import type { SyncedTable } from "../common/tables.ts";
import type { Backend } from "../wire/interceptor.ts";

export interface Write {
  op: "insert" | "update" | "delete";
  statement: InsertStmt & UpdateStmt & DeleteStmt;
  relation: RangeVar;
  /** Where its entry in a WITH list starts, if it is one. */
  cteAt?: number;
  /** The search_path that an earlier statement of the same text has set, or null if it cannot be known or asked for. */
  path?: string[] | null;
}

/** A name in the tree. */
export const wordOf = (node: Node | undefined): string | undefined =>
  node && "String" in node ? node.String.sval : undefined;

/** The name by which a write's other clauses know its table. */
export const aliasOf = ({ relation }: Write): string =>
  relation.alias?.aliasname ?? (relation.relname as string);

export const assignmentsOf = ({ statement }: Write): ResTarget[] =>
  (statement.cols ?? statement.targetList ?? []).flatMap((node) =>
    "ResTarget" in node ? node.ResTarget : [],
  );

export const conflictColumnsOf = ({ statement }: Write): string[] =>
  (statement.onConflictClause?.infer?.indexElems ?? []).flatMap(
    (node) => ("IndexElem" in node && node.IndexElem.name) || [],
  );

const OPS: Record<string, Write["op"] | undefined> = {
  InsertStmt: "insert",
  UpdateStmt: "update",
  DeleteStmt: "delete",
};

/** Postgres allows a write only as a statement, or in a statement's own WITH list. */
function writesOf(node: Node | undefined, cteAt?: number): Write[] {
  const [kind = "", given] = Object.entries(node ?? {})[0] ?? [];
  const statement = given as Write["statement"] & { query?: Node; withClause?: WithClause };
  if (kind === "ExplainStmt" || kind === "PrepareStmt") return writesOf(statement.query);
  const inList = (cteAt === undefined ? (statement?.withClause?.ctes ?? []) : []).flatMap((cte) =>
    "CommonTableExpr" in cte ? writesOf(cte.CommonTableExpr.ctequery, cte.CommonTableExpr.location) : [],
  );
  const op = OPS[kind];
  return op ? [...inList, { op, statement, relation: statement.relation as RangeVar, cteAt }] : inList;
}

function pathAfter(node: Node | undefined, path: Write["path"]): Write["path"] {
  if (!node || !("VariableSetStmt" in node)) return path;
  const { kind, name = "", args = [] } = node.VariableSetStmt;
  // A query would come too early for SET TRANSACTION.
  if (kind === "VAR_RESET_ALL" || (/^transaction/i.test(name) && !path)) return null;
  if (name.toLowerCase() !== "search_path") return path;
  return kind === "VAR_SET_VALUE"
    ? args.map((arg) => ("A_Const" in arg && arg.A_Const.sval?.sval) || "")
    : null;
}

export function findWrites(statements: readonly RawStmt[]): Write[] {
  let path: Write["path"];
  return statements.flatMap(({ stmt }) => {
    path = pathAfter(stmt, path);
    return writesOf(stmt).map((write) => ({ ...write, path }));
  });
}

const BY_SESSION = `select n.nspname from pg_catalog.pg_class c join pg_catalog.pg_namespace n on n.oid = c.relnamespace
  where c.oid = pg_catalog.to_regclass($1)`;
const BY_PATH = `select n.nspname from pg_catalog.json_array_elements_text($2) with ordinality s(name, at)
  join pg_catalog.pg_namespace n on n.nspname = case s.name when '$user' then current_user else s.name end
  where pg_catalog.has_schema_privilege(n.oid, 'usage')
    and exists (select from pg_catalog.pg_class c where c.relnamespace = n.oid and c.relname = $1)
  order by at limit 1`;

/**
 * Only the session knows what a name without a schema means. A wrong answer is safe either way: the guard refuses a
 * write that should have been rewritten, and rowcall_sql.write one that should not.
 */
async function schemaOf(
  { relation: { relname = "" }, path }: Write,
  backend: Backend,
): Promise<string | undefined> {
  if (path === null) return undefined;
  const values = path ? [relname, JSON.stringify(path)] : [pg.escapeIdentifier(relname)];
  const rows = await backend.ask(
    path ? BY_PATH : BY_SESSION,
    values.map((value) => Buffer.from(value)),
  );
  return rows?.[0]?.toString();
}

/** The synced tables that a write's name for its table could mean. */
export const candidatesFor = (
  { relation: { schemaname, relname } }: Write,
  tables: ReadonlyMap<string, SyncedTable>,
): SyncedTable[] =>
  [...tables.values()].filter(
    ({ schema, collection }) => collection.name === relname && (schemaname ?? schema) === schema,
  );

/** The synced table that each write is to, if it is to one. */
export async function tablesOf(
  writes: readonly Write[],
  { tables, database }: { tables: ReadonlyMap<string, SyncedTable>; database: string },
  backend: Backend,
): Promise<Map<Write, SyncedTable>> {
  const found = new Map<Write, SyncedTable>();
  const asked = new Map<string, string | undefined>();
  for (const write of writes) {
    const { catalogname = database, schemaname, relname } = write.relation;
    if (catalogname !== database) continue;
    const question = `${relname} ${JSON.stringify(write.path)}`;
    if (!schemaname && !asked.has(question)) asked.set(question, await schemaOf(write, backend));
    const table = candidatesFor(write, tables).find(
      ({ schema }) => schema === (schemaname ?? asked.get(question)),
    );
    if (table) found.set(write, table);
  }
  return found;
}
