// A table that is taken out of a handler's list is left out in steps, so that a rolling deploy loses nothing:
//
// 1. Its registration is marked, and keeps its fingerprint. Older workers go on with it.
// 2. Once none is left, the table is no longer captured for this handler.
// 3. Once nothing from before the mark is unfinished either, the registration is forgotten.
import type { Sql } from "../database/database.ts";
import type { Advice } from "../handler/built-in.ts";
import { countUnfinished, type Registration } from "./registry.ts";

/** The code of the warning about events that were left behind. */
export const LEFT_OUT = "table_left_out";

export const isCaptured = ({ leftOut, workers }: Registration): boolean => !leftOut || workers > 0;

/** The next step for a registration whose table is not in the list. */
export async function leaveOut(
  sql: Sql,
  registration: Registration,
  label: string,
): Promise<{ statement?: string; warning?: Advice }> {
  const { id, name, table, workers, leftOut } = registration;
  const statement = leftOut ? undefined : `update rowcall.handler set left_out_at = now() where id = ${id}`;
  if (workers > 0) return { statement };
  const unfinished = await countUnfinished(sql, [registration]);
  if (unfinished === 0) return { statement: `select rowcall.forget(${id})` };
  const shown = table.includes('"') ? `'${table}'` : table;
  const message = `${label}: ${table} is no longer among its tables, but has ${unfinished} pending, scheduled or dead ${unfinished === 1 ? "event" : "events"} from before, which no worker will run. Put the table back until that is done, or give up on it with \`rowcall handler remove ${name} --table ${shown} --force\`.`;
  return { statement, warning: { code: LEFT_OUT, message } };
}
