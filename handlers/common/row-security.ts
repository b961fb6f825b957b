import { RowcallError } from "../../src/core/common/errors.ts";
import type { Queryable } from "../../src/core/handler/define.ts";

/** As pg_policy has them. */
const COMMANDS = { select: "r", update: "w", delete: "d" };

/**
 * Call it when a statement has found no row. Row-level security hides rows without an error, so this throws unless
 * it does not apply to the role, or its policies plainly let every row through.
 */
export async function requireNoneHidden(
  db: Queryable,
  table: string,
  command: keyof typeof COMMANDS,
): Promise<void> {
  const { rows } = await db.query(
    `select quote_ident(current_user) as role from unnest($2::text[]) command
     where row_security_active($1::regclass) and (
       select bool_or(polpermissive and is_open) and bool_and(polpermissive or is_open)
       from pg_policy, lateral (select pg_get_expr(polqual, polrelid) = 'true' as is_open) rule
       where polrelid = $1::regclass and polcmd::text in ('*', command)
         and exists (select from unnest(polroles) role where case when role = 0 then true else pg_has_role(role, 'usage') end)
     ) is not true`,
    [table, [COMMANDS.select, COMMANDS[command]]],
  );
  const role = rows[0]?.role;
  if (!role) return;
  throw new RowcallError(
    "row_security",
    `Row-level security may be hiding a row of ${table} from the role ${role}, which must be able to ${command} every row. Give the role BYPASSRLS, or exempt it from restrictive policies and run: create policy rowcall on ${table} to ${role} using (true);`,
  );
}
