import type { Sql } from "../database/database.ts";
import { CHANNEL } from "../listen/listener.ts";
import { CONTROL_PAYLOAD } from "../listen/wakeups.ts";

/** Has running workers look again now, rather than at their next heartbeat. */
export async function signalWorkers(sql: Sql): Promise<void> {
  await sql.rows("select pg_notify($1, $2)", [CHANNEL, CONTROL_PAYLOAD]);
}
