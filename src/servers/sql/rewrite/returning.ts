// A RETURNING list is computed after the provider has answered, and so in another place than it was written for.
import type { ColumnRef, Node, RangeVar } from "libpg-query";
import pg from "pg";
import { NOTHING_SENT, SqlFault, UNSUPPORTED } from "../common/faults.ts";
import type { Column } from "../common/tables.ts";
import { type Edit, edited, type Piece } from "./edits.ts";
import { aliasOf, type Write, wordOf } from "./find.ts";
import type { Tokens } from "./tokens.ts";

export interface Returning {
  /** The clause, as it is to be written. */
  pieces: Piece[];
  /** The table's columns that it may read. */
  columns: string[];
  /** The names of the statement's other tables that it may read. */
  others: string[];
}

/** Every reference to a column within a part of the tree. */
export function referencesIn(root: unknown): ColumnRef[] {
  const found: ColumnRef[] = [];
  for (const waiting = [root]; waiting.length > 0; ) {
    const node = waiting.pop();
    if (typeof node !== "object" || node === null) continue;
    if ("ColumnRef" in node) found.push(node.ColumnRef as ColumnRef);
    else for (const inner of Object.values(node)) waiting.push(inner);
  }
  return found;
}

/** The parts of a reference's name. A star is undefined. */
export const partsOf = ({ fields = [] }: ColumnRef): (string | undefined)[] => fields.map(wordOf);

/** The names by which a FROM item's columns can be qualified. */
function namesOf(item: Node | undefined): string[] {
  if (!item) return [];
  const { alias, relname } = Object.values(item)[0] as RangeVar;
  if (alias || relname) return [alias?.aliasname ?? (relname as string)];
  if ("JoinExpr" in item) return [item.JoinExpr.larg, item.JoinExpr.rarg].flatMap(namesOf);
  if ("RangeTableSample" in item) return namesOf(item.RangeTableSample.relation);
  if ("RangeFunction" in item) return namesOf(item.RangeFunction.functions?.[0]);
  if ("List" in item) return namesOf(item.List.items?.[0]);
  return "FuncCall" in item ? [wordOf(item.FuncCall.funcname?.at(-1)) as string] : [];
}

/** `start` is the place of the keyword, and `end` that after the list. */
export function readReturning(
  write: Write,
  columns: readonly Column[],
  tokens: Tokens,
  [start, end]: readonly [number, number],
): Returning {
  const { statement } = write;
  const { exprs = [], options } = statement.returningClause ?? {};
  if (exprs.length === 0) return { pieces: [], columns: [], others: [] };
  const own = aliasOf(write);
  const others = (statement.fromClause ?? statement.usingClause ?? []).flatMap(namesOf);
  const all = columns.map(({ name }) => name);
  const [read, needed] = [new Set(["id", "account_id"]), new Set<string>()];
  const add = (to: Set<string>, names: readonly string[]): void => {
    for (const name of names) to.add(name);
  };
  const edits: Edit[] = [];
  const items = exprs.map((item) => ("ResTarget" in item ? item.ResTarget.val : undefined));

  for (const reference of referencesIn(items)) {
    const parts = partsOf(reference);
    const [last, table, place] = [parts.at(-1), parts.at(-2), tokens.at(reference.location)];
    if (options || (/^(old|new)$/.test(table ?? "") && ![own, ...others].includes(table ?? "")))
      throw new SqlFault(
        UNSUPPORTED,
        `RETURNING cannot have OLD or NEW in a write to a provider. ${NOTHING_SENT}`,
      );

    if (table === own) add(read, last ? [last] : all);
    else if (table) needed.add(table);
    else if (last && all.includes(last)) read.add(last);
    else if (last === own) add(read, all);
    else if (last) add(needed, others);
    else if (items.some((item) => item && "ColumnRef" in item && item.ColumnRef === reference)) {
      add(read, all);
      add(needed, others);
      const stars = [own, ...others].map((name) => ` ${pg.escapeIdentifier(name)}.*`);
      edits.push({ span: tokens.span(place, place + 1), pieces: [stars.join()] });
    }

    // The rows will have their table's name, but no schema.
    if (table && [own, ...others].includes(table) && parts.length > 2) {
      const after = parts.slice(2).reduce((at) => tokens.afterWord(at) + 1, place);
      edits.push({ span: tokens.span(place, after), pieces: [" "] });
    }
  }
  return {
    pieces: [" ", ...edited(tokens.span(start, end), edits)],
    columns: all.filter((name) => read.has(name)),
    others: others.filter((name) => needed.has(name)),
  };
}
