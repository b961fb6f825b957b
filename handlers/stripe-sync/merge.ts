import type { AnyRow, Queryable } from "../../src/core/handler/define.ts";
import type { Base } from "./links.ts";
import { canonical, type Field } from "./mapping.ts";

export interface Merged {
  /** What to write to Stripe, by path, and to the table, by column. */
  push: AnyRow;
  pull: AnyRow;
  /** The base once both have been written. */
  fields: Base["fields"];
}

/**
 * A three-way merge, field by field. Each side is compared with its own value when they last agreed, so a
 * conversion need not be exact, and the sync's own write is no change when it comes back. A field that has
 * no base yet counts as having been null on both sides.
 */
export async function merge(
  fields: readonly Field[],
  sides: { row: AnyRow; stripe(field: Field): unknown; base: Base["fields"] },
  winner: "table" | "stripe",
  db: Queryable,
): Promise<Merged> {
  const merged: Merged = { push: {}, pull: {}, fields: {} };
  for (const field of fields) {
    const { column, path, direction } = field;
    const [inTable, inStripe] = [sides.row[column], sides.stripe(field)];
    const [tableWas, stripeWas] = sides.base[column] ?? [null, null];
    const tableChanged = canonical(inTable) !== tableWas;
    const stripeChanged = canonical(inStripe) !== stripeWas;
    const tableWins =
      direction === "both"
        ? tableChanged && (!stripeChanged || winner === "table")
        : direction === "toStripe";

    if (!tableChanged && !stripeChanged) {
      merged.fields[column] = [tableWas, stripeWas];
    } else if (tableWins) {
      const value = await field.toStripe(inTable, db);
      if (canonical(value) !== canonical(inStripe)) merged.push[path] = value;
      merged.fields[column] = [canonical(inTable), canonical(value)];
    } else {
      const value = await field.fromStripe(inStripe, db);
      if (canonical(value) !== canonical(inTable)) merged.pull[column] = value;
      merged.fields[column] = [canonical(value), canonical(inStripe)];
    }
  }
  return merged;
}
