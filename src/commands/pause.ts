import type { Sql } from "../core/database/database.ts";
import { findRegistrations } from "../core/install/registry.ts";
import { withInstalled } from "../core/install/schema.ts";
import { type Config, checkConfig } from "../project/config.ts";
import { signalWorkers } from "./signal.ts";

export async function setPaused(sql: Sql, handler: string, paused: boolean): Promise<void> {
  await findRegistrations(sql, handler);
  // An install that it had to wait for may have added a table, which only the next statement can see.
  const update = "update rowcall.handler set paused = $2 where name = $1 and paused <> $2 returning id";
  while ((await sql.rows(update, [handler, paused])).length > 0);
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
