import { RowcallError } from "../common/errors.ts";
import { type Sql, value } from "../database/database.ts";
import type { Relation } from "../database/relation.ts";
import type { ResolvedHandler } from "../handler/resolve.ts";
import type { Registration } from "./registry.ts";

/** Throws if a handler that is about to be registered cannot have the timers that it asks for, or would lose some. */
export async function checkTimers(
  sql: Sql,
  { name, label, definition: { waits } }: ResolvedHandler,
  relation: Relation,
  current: Registration | undefined,
): Promise<void> {
  if (waits && relation.primaryKey.length === 0) {
    throw new RowcallError(
      "no_primary_key",
      `${label}: "${waits}" tells rows apart by their primary key, and ${relation.name} has none. Add one.`,
    );
  }
  if (current?.definition.waits !== "at" || waits === "at") return;
  const timers = await value<string>(
    sql,
    "select count(*) from rowcall.timer where handler_id = $1 and due_ms is not null",
    [current.id],
  );
  if (Number(timers) === 0) return;
  throw new RowcallError(
    "timers_pending",
    `${label}: it has no "at" any more, but the rows of ${current.table} still have timers (${timers}). Put "at" back, give the handler a new name, or drop them with \`rowcall handler remove ${name} --force\`.`,
  );
}
