// The SQL port's part in an install. Its own modules are loaded only if it is on, or has been.
import type { Logger } from "pino";
import { type Sql, value } from "../core/database/database.ts";
import type { Config } from "../project/config.ts";
import { type Provider, providersOf } from "./engine/provider.ts";

async function installer(
  sql: Sql,
  { sql: { port, guard } = {} }: Config,
): Promise<typeof import("./sql-port/install.ts") | undefined> {
  const isWanted =
    port !== undefined || guard || (await value(sql, "select to_regnamespace('rowcall_sql') is not null"));
  return isWanted ? import("./sql-port/install.ts") : undefined;
}

/** There are none if all is as the config has it. */
export async function sqlPortStatements(sql: Sql, provider: Provider, config: Config): Promise<string[]> {
  const port = await installer(sql, config);
  if (!port) return [];
  return [
    ...(await port.schemaStatements(sql)),
    ...(await port.guardStatements(sql, provider, config.sql?.guard ?? false)),
  ];
}

export async function isSqlPortInPlace(sql: Sql, config: Config): Promise<boolean> {
  const missing = await Promise.all(
    providersOf(config).map((provider) => sqlPortStatements(sql, provider, config)),
  );
  return missing.flat().length === 0;
}

export async function warnIfUnguarding(
  sql: Sql,
  provider: Provider,
  config: Config,
  logger: Logger,
): Promise<void> {
  if (config.sql?.guard !== undefined || !(await (await installer(sql, config))?.isGuarded(sql, provider)))
    return;
  logger.warn(
    { code: "guard_off" },
    `The guard on the tables of "${provider.name}" is being turned off, since this config lacks sql.guard. To keep it, set that for every worker and install.`,
  );
}
