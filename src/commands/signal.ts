import { SIGNAL_WORKERS } from "../core/2-wake/channel.ts";
import type { Sql } from "../core/database/database.ts";

export async function signalWorkers(sql: Sql): Promise<void> {
  await sql.rows(SIGNAL_WORKERS);
}
