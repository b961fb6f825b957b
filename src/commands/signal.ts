import { CHANNEL } from "../core/2-wake/listener.ts";
import { CONTROL_PAYLOAD } from "../core/2-wake/wakeups.ts";
import type { Sql } from "../core/database/database.ts";

/** Has running workers look again now, rather than at their next heartbeat. */
export async function signalWorkers(sql: Sql): Promise<void> {
  await sql.rows("select pg_notify($1, $2)", [CHANNEL, CONTROL_PAYLOAD]);
}
