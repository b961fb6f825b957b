import { RowcallError } from "../../src/core/common/errors.ts";
import type { Queryable } from "../../src/core/handler/define.ts";

/** As pg_policy has them. */
const COMMANDS = { select: "r", update: "w", delete: "d" };

/** Call it when a statement has found no row. It throws if row-level security may be why. */
export async function requireNoneHidden(
  db: Queryable,
  table: string,
  command: keyof typeof COMMANDS,
): Promise<void> {
  const { rows } = await db.query(
    `select quote_ident(current_user) as role from unnest($2::"char"[]) command where rowcall.hides_rows($1, command)`,
    [table, [COMMANDS.select, COMMANDS[command]]],
  );
  const role = rows[0]?.role;
  if (!role) return;
  throw new RowcallError(
    "row_security",
    `Row-level security may be hiding a row of ${table} from the role ${role}, which must be able to ${command} every row. Give the role BYPASSRLS, or exempt it from restrictive policies and run: create policy rowcall on ${table} to ${role} using (true);`,
  );
}
