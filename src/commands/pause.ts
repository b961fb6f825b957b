import type { Sql } from "../core/database/database.ts";
import { findRegistration } from "../core/install/registry.ts";
import { withInstalled } from "../core/install/schema.ts";
import { type Config, checkConfig } from "../project/config.ts";
import { signalWorkers } from "./signal.ts";

export async function setPaused(sql: Sql, handler: string, paused: boolean): Promise<void> {
  const { id } = await findRegistration(sql, handler);
  await sql.rows("update rowcall.handler set paused = $2 where id = $1", [id, paused]);
  await signalWorkers(sql);
}

/** Stops a handler in every worker. Calls under way finish, and its events are kept until `resume`. */
export async function pause(handler: string, config: Config = {}): Promise<void> {
  checkConfig(config, "pause");
  await withInstalled(config, (database) => setPaused(database, handler, true));
}

/** Lets a paused handler catch up and go on. */
export async function resume(handler: string, config: Config = {}): Promise<void> {
  checkConfig(config, "resume");
  await withInstalled(config, (database) => setPaused(database, handler, false));
}
