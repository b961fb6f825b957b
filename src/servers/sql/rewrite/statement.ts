// Rewrites one write in two steps. The first is the client's own statement, aimed at a sink, and only computes the
// rows. The second hands them all to rowcall_sql.write, and gives the count and the RETURNING list. For an update:
//
//   with staged as (update SINK set … from stripe.customers where … returning ROW)
//   update rowcall_sql.update_tally set … from rowcall_sql.write(…, array(select ROW from staged)) customers returning …
//
// So Postgres reads the real table with the client's rights, locks no row, and has every row before one is sent.
import type { ResTarget } from "libpg-query";
import pg from "pg";
import { literal } from "../../../core/database/database.ts";
import type { Column, SyncedTable } from "../tables.ts";
import { type Edit, edited, type Piece } from "./edits.ts";
import type { Write } from "./find.ts";
import { partsOf, type Returning, readReturning, referencesIn } from "./returning.ts";
import type { Tokens } from "./tokens.ts";

/** What rowcall_sql.write is told of its statement. */
interface Plan {
  table: string;
  op: Write["op"];
  most: number;
  /** How many rows are staged at most. A join may repeat a row, so that is far more than `most`. */
  limit: number;
  returned: string[];
  /** The columns of which only some keys are set. */
  merged: string[];
  /** For ON CONFLICT DO NOTHING: the columns or the constraint that it names. */
  conflict?: string[];
  constraint?: string;
}

export interface Target {
  table: SyncedTable;
  columns: Column[];
  /** The columns that the statement sets. */
  assigned: Column[];
  sink: string;
}

const quote = pg.escapeIdentifier;
const [SINK, ROW, LIMIT] = ['"rowcall sink"', '"rowcall row"', 10_000];

export const assignmentsOf = ({ statement }: Write): ResTarget[] =>
  (statement.cols ?? statement.targetList ?? []).flatMap((node) =>
    "ResTarget" in node ? node.ResTarget : [],
  );

export const conflictColumnsOf = ({ statement }: Write): string[] =>
  (statement.onConflictClause?.infer?.indexElems ?? []).flatMap(
    (node) => ("IndexElem" in node && node.IndexElem.name) || [],
  );

/** jsonb_build_object takes too few arguments for a wide table. */
const objectOf = (columns: readonly Column[], valueIn: (column: Column) => string): string =>
  `(select pg_catalog.to_jsonb("rowcall values".*) from (select ${columns.map((column) => `${valueIn(column)} as ${quote(column.name)}`)}) "rowcall values")`;

/** The expression for one staged row. See sql/port/4-write.sql. */
function rowOf(write: Write, { assigned }: Target, alias: string): string {
  const inSink = ({ name, slot }: Column): string => `${SINK}.${quote(write.op === "insert" ? name : slot)}`;
  const [own, theirs] = [assigned.filter(({ isOwn }) => isOwn), assigned.filter(({ isOwn }) => !isOwn)];
  const parts = [`'values', ${objectOf(theirs, inSink)}, 'own', ${objectOf(own, inSink)}`];
  if (write.op !== "insert") {
    // A key that someone adds to an object meanwhile must not look as if this statement had removed it.
    const read = referencesIn(write.statement.targetList).map((reference) => partsOf(reference).at(-1));
    const objects = theirs.filter(({ name, isJson }) => isJson && read.includes(name));
    parts.push(`'was', ${objectOf(objects, ({ name }) => `${alias}.${quote(name)}`)}`);
    parts.push(`'id', ${alias}.id, 'account', ${alias}.account_id, 'deleted', ${alias}.deleted`);
  }
  return `pg_catalog.jsonb_build_object(${parts}) as ${ROW}`;
}

/** The places of a write's first keyword, its RETURNING, and its end. */
function outline(
  { op, relation, statement }: Write,
  tokens: Tokens,
): { start: number; returning: number; end: number } {
  const start = tokens.before(tokens.at(relation.location), op);
  const end = tokens.seek(start);
  const [first] = statement.returningClause?.exprs ?? [];
  const returning =
    first && "ResTarget" in first ? tokens.before(tokens.at(first.ResTarget.location), "returning") : end;
  return { start, returning, end };
}

/** The first step. `stop` is the place of what follows the part that computes rows. */
function staging(
  write: Write,
  target: Target,
  tokens: Tokens,
  [start, stop]: [number, number],
  others: string[],
): Piece[] {
  const { op, relation, statement } = write;
  const { table, columns, sink } = target;
  const alias = quote(relation.alias?.aliasname ?? table.collection.name);
  const name = tokens.at(relation.location);
  const afterName = tokens.afterName(name);
  const row = `${rowOf(write, target, alias)}${others.map((_, at) => `, "rowcall ${at}"`).join("")}`;
  if (op === "insert") {
    const from = relation.alias ? tokens.afterWord(afterName + 1) : afterName;
    const to = statement.onConflictClause ? tokens.at(statement.onConflictClause.location) : stop;
    return [`insert into rowcall_sql.${quote(sink)} as ${SINK} `, tokens.span(from, to), ` returning ${row}`];
  }

  const where = Math.min(
    stop,
    tokens.seek(start, (place) => tokens.is(place, "where")),
  );
  const isList = (place: number): boolean =>
    op === "delete"
      ? tokens.is(place, "using")
      : tokens.is(place, "from") && !tokens.is(place - 1, "distinct");
  const list = Math.min(where, tokens.seek(start + 1, isList));
  const assignments = assignmentsOf(write).map(({ name, location }) => ({
    name,
    place: tokens.at(location),
  }));
  const set = assignments[0] ? tokens.before(assignments[0].place, "set") : list;
  const from = [
    " from ",
    // With its schema, since in a FROM list an entry of the WITH list would come first.
    ...edited(tokens.span(start + (op === "delete" ? 2 : 1), set), [
      { span: tokens.span(name, afterName), pieces: [` ${table.schema}.${quote(table.collection.name)} `] },
    ]),
    ...(list < where ? [", ", tokens.span(list + 1, where)] : []),
    ...others.map(
      (other, at) =>
        `, lateral (select "rowcall ${at}" from (select ${quote(other)}.*) "rowcall ${at}") "rowcall from ${at}"`,
    ),
    " ",
    tokens.span(where, stop),
  ];
  if (op === "delete") return [`select ${row}`, ...from];
  const renames = assignments.map(({ name, place }) => ({
    span: tokens.span(place, tokens.afterWord(place)),
    pieces: [` ${quote(columns.find((column) => column.name === name)?.slot ?? "")}`],
  }));
  return [
    `update rowcall_sql.${quote(`${sink} set`)} as ${SINK} `,
    ...edited(tokens.span(set, list), renames),
    ...from,
    ` returning ${row}`,
  ];
}

/** The second step. */
function sending(write: Write, { table, sink }: Target, staged: string, returning: Returning): Piece[] {
  const { op, relation, statement } = write;
  const { onConflictClause: onConflict } = statement;
  const plan: Plan = {
    table: table.name,
    op,
    most: table.mostRows,
    limit: LIMIT,
    returned: returning.columns,
    merged: assignmentsOf(write).flatMap(({ name = "", indirection }) =>
      indirection && op === "update" ? name : [],
    ),
    conflict: onConflict && conflictColumnsOf(write),
    constraint: onConflict?.infer?.conname,
  };
  const name = quote(table.collection.name);
  const alias = relation.alias ? quote(relation.alias.aliasname ?? "") : name;
  const call = `rowcall_sql.write(null::${table.schema}.${name},
    pg_catalog.to_regclass(${literal(relation.schemaname ? `${table.schema}.${name}` : name)}), ${literal(JSON.stringify(plan))},
    array(select ${ROW} from ${staged} where ${ROW}->'deleted' is distinct from 'true' limit ${LIMIT})) as ${alias}`;
  const others = returning.others.map(
    (other, at) => ` left join lateral (select ("rowcall ${at}").* from ${staged}
      where (${ROW}->>'id', ${ROW}->>'account') = (${alias}.id, ${alias}.account_id) limit 1) as ${quote(other)} on true`,
  );
  const listed = (plan.returned.length > 0 ? plan.returned : ["id"]).map(quote);
  const head = {
    insert: `insert into rowcall_sql.${quote(sink)} as ${alias} (${listed}) select ${listed} from`,
    update: 'update rowcall_sql.update_tally as "rowcall tally" set "rowcall tally" = null from',
    delete: 'delete from rowcall_sql.delete_tally as "rowcall tally" using',
  }[op];
  return [`${head} ${call}${others.join("")}`, ...returning.pieces];
}

/** `number` tells this write from the others in its text. */
export function rewriteWrite(write: Write, target: Target, tokens: Tokens, number: number): Edit[] {
  const { start, returning: stop, end } = outline(write, tokens);
  const returning = readReturning(write, target.columns, tokens, [stop, end]);
  const staged = `"rowcall staged ${number}"`;
  const first = staging(write, target, tokens, [start, stop], returning.others);
  const second = sending(write, target, staged, returning);
  const { withClause } = write.statement;
  if (write.cteAt === undefined) {
    const pieces = [`${withClause ? "," : " with"} ${staged} as (`, ...first, ") ", ...second];
    return [{ span: tokens.span(start, end), pieces }];
  }
  // A write cannot be nested, so the first step becomes the entry before this one.
  const from = withClause ? tokens.at(withClause.location) : start;
  return [
    {
      span: [write.cteAt, write.cteAt],
      pieces: [` ${staged} as (`, tokens.span(from, start), " ", ...first, "), "],
    },
    { span: tokens.span(from, end), pieces: second },
  ];
}
