import type { EventColumns } from "../../core/1-capture/event.ts";
import { type Database, value } from "../../core/database/database.ts";
import { attemptsOf, SHOWN_COLUMNS, withChanges } from "./changes.ts";
import type { DeadLetters } from "./contract.ts";

const PAGE = 25;
const OF_HANDLER =
  "($1::text is null or handler_id = any (array(select id from rowcall.handler where name = $1)))";

/** A page of dead letters, newest first. */
export async function readDeadLetterPage(
  database: Database,
  handler: string | undefined,
  before: string | undefined,
): Promise<DeadLetters> {
  const rows = await database.rows<EventColumns>(
    `select ${SHOWN_COLUMNS}, t.name,
       json_build_object('id', d.id::text, 'handler', h.name, 'diedAt', d.died_at, 'holdsKey', d.holds_key, 'errors', ${attemptsOf("e.id")})
     from (select * from rowcall.dead_letter where ${OF_HANDLER} and ($2::bigint is null or id < $2) order by id desc limit ${PAGE + 1}) d
     join rowcall.handler h on h.id = d.handler_id
     join rowcall.watched_table t on t.id = h.table_id
     join rowcall.event e on e.table_id = h.table_id and e.id = d.event_id
     order by d.id desc`,
    [handler, before],
    { rowMode: "array" },
  );
  const total = await value<number>(
    database,
    `select count(*)::float8 from rowcall.dead_letter where ${OF_HANDLER}`,
    [handler],
  );
  return { letters: withChanges(database, rows.slice(0, PAGE)), total, more: rows.length > PAGE };
}
