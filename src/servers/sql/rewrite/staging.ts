// The first step of a rewritten write, which computes its rows. See statement.ts.
import pg from "pg";
import type { Column, SyncedTable } from "../common/tables.ts";
import { edited, type Piece } from "./edits.ts";
import { aliasOf, assignmentsOf, type Write } from "./find.ts";
import { partsOf, referencesIn } from "./returning.ts";
import type { Tokens } from "./tokens.ts";

export interface Target {
  table: SyncedTable;
  columns: Column[];
  /** The columns that the statement sets. */
  assigned: Column[];
  sink: string;
}

/** The column that has each row, as JSON. */
export const ROW = '"rowcall row"';
const SINK = '"rowcall sink"';
const quote = pg.escapeIdentifier;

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

/** `stop` is the place of what follows the part that computes rows. */
export function staging(
  write: Write,
  target: Target,
  tokens: Tokens,
  [start, stop]: [number, number],
  others: string[],
): Piece[] {
  const { op, relation, statement } = write;
  const { table, columns, sink } = target;
  const alias = quote(aliasOf(write));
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
