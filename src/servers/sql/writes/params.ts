// Turns a row's new values into the parameters of a mutation.
import { isDeepStrictEqual } from "node:util";
import { isObject } from "../../../core/common/check.ts";
import { type Columns, type ColumnType, typeOf } from "../../../sources/engine/columns.ts";
import { isRefusal } from "../../../sources/engine/failures.ts";
import type { Data, Setter } from "../../../sources/engine/provider.ts";
import { SqlFault, UNSUPPORTED } from "../common/faults.ts";
import type { Request } from "./requests.ts";

/** What can be written to one account's table by one operation. */
export interface Mapping {
  table: string;
  op: "insert" | "update";
  columns: Columns;
  setters: ReadonlyMap<string, Setter>;
}

const READ_ONLY = "428C9";

const isSame = (type: ColumnType | undefined, one: unknown, other: unknown): boolean =>
  isDeepStrictEqual(one, other) ||
  // Each session writes a time in its own zone.
  (type === "timestamptz" && Date.parse(String(one)) === Date.parse(String(other)));

function readOnly({ table, op, setters }: Mapping, column: string): SqlFault {
  const hint =
    column === "deleted" && op === "update"
      ? "Use DELETE."
      : `An ${op} can set ${[...setters.keys()].join(", ") || "no column"}.`;
  return new SqlFault(READ_ONLY, `The column "${column}" of ${table} is read-only in an ${op}.`, {
    table,
    column,
    hint,
  });
}

/** `stored` has the columns as they are now. Those that keep their values are not sent, so an ORM may name them all. */
export function paramsOf(
  mapping: Mapping,
  { values, was = {}, merged = [] }: Request["rows"][number],
  stored: Data,
): Data {
  const { table, columns, setters } = mapping;
  const params: Data = {};
  const rows = mapping.op === "update" ? { before: stored, after: { ...stored, ...values } } : undefined;
  for (const [column, given] of Object.entries(values)) {
    const known = Object.hasOwn(columns, column) ? columns[column] : undefined;
    const type = known && typeOf(known);
    const before = Object.hasOwn(was, column) ? was[column] : stored[column];
    const isMerged = merged.includes(column);
    if (isMerged && !(isObject(given) && isObject(before ?? {})))
      throw new SqlFault(
        UNSUPPORTED,
        `Only an object's keys can be set by subscript, and "${column}" holds none.`,
        { table, column, hint: "Use jsonb_set." },
      );
    const value = isMerged ? { ...before, ...given } : given;
    if (isSame(type, value, before)) continue;

    const setter = setters.get(column);
    if (!setter) throw readOnly(mapping, column);
    const typed = (one: unknown): unknown => (type === "int" && one != null ? Number(one) : one);
    try {
      Object.assign(params, setter(typed(value), typed(before), rows));
    } catch (error) {
      if (!isRefusal(error)) throw error;
      throw new SqlFault(value === null ? "23502" : "22023", `${table}: ${error.message}`, { table, column });
    }
  }
  return params;
}
