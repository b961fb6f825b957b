import { knownName, LISTED_RETRIES } from "../../commands/retries.ts";
import type { EventColumns } from "../../core/1-capture/event.ts";
import { type Database, value } from "../../core/database/database.ts";
import { attemptsOf, SHOWN_COLUMNS, withChanges } from "./changes.ts";
import type { Retries } from "./contract.ts";

const PAGE = 25;

/** A page of retries, oldest event first. */
export async function readRetryPage(
  database: Database,
  handler: string | undefined,
  after = "0",
): Promise<Retries> {
  const name = await knownName(database, handler);
  const rows = await database.rows<EventColumns>(
    `select ${SHOWN_COLUMNS}, t.name,
       json_build_object('handler', h.name, 'attempts', r.attempts, 'state', r.state, 'dueMs', rowcall.epoch_ms(r.due_at),
         'behind', r.behind, 'errors', ${attemptsOf("e.id")})
     from ${LISTED_RETRIES}`,
    [null, name, after, PAGE],
    { rowMode: "array", timeoutMs: 30_000 },
  );
  const counts = await value<Omit<Retries, "retries">>(database, "select rowcall.count_retries($1, $2)", [
    name,
    rows.at(-1)?.[0],
  ]);
  return { retries: withChanges(database, rows), ...counts };
}
