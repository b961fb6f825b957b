import { NOTHING_SENT, SqlFault, UNSUPPORTED } from "../common/faults.ts";
import { assignmentsOf, type Write } from "./find.ts";
import type { Target } from "./staging.ts";

/** Throws if a write's very form is one that cannot go to a provider. */
export function checkForm(write: Write, { table, assigned }: Omit<Target, "sink">): void {
  const { op, statement } = write;
  const refuse = (message: string, hint?: string): never => {
    throw new SqlFault(UNSUPPORTED, `${message} ${NOTHING_SENT}`, { table: table.name, hint });
  };
  const taken = (table.providers[0].writer.ops[table.collection.name] ?? []).map((one) =>
    one === "create" ? "insert" : one,
  );
  if (!taken.includes(op))
    refuse(
      `${table.name} takes no ${op}. ${taken.length > 0 ? `It takes ${taken.join(" and ")}.` : "It is read-only."}`,
    );

  const { action, infer } = statement.onConflictClause ?? {};
  if (action === "ONCONFLICT_UPDATE")
    refuse(
      `${table.name} cannot take an upsert, since its provider has none.`,
      "Update, and insert if no row was found.",
    );
  if (infer?.whereClause || infer?.indexElems?.some((node) => "IndexElem" in node && node.IndexElem.expr))
    refuse(
      `ON CONFLICT can name only columns of ${table.name}, with no expression or WHERE.`,
      "With no columns, it uses every unique index.",
    );
  if (statement.whereClause && "CurrentOfExpr" in statement.whereClause)
    refuse(`${table.name} cannot be written through a cursor.`, "Name the row by its id.");

  for (const { name, indirection = [], val } of op === "update" ? assignmentsOf(write) : []) {
    const isOwn = assigned.find((column) => column.name === name)?.isOwn;
    if (isOwn && (indirection.length > 0 || (val && "SetToDefault" in val)))
      refuse(
        `Beside a provider's columns, "${name}" can only be given a whole value.`,
        "Set it in a statement of its own.",
      );
    if (indirection.length > 1)
      refuse(`Only one level of "${name}" can be set by subscript.`, "Use jsonb_set.");
  }
}
