import type { Command } from "commander";
import { RowcallError } from "../../core/common/errors.ts";
import { wholeNumberFlag } from "./command.ts";
import type { Settings } from "./settings.ts";

export interface PortFlags {
  adminPort?: number;
  adminHost?: string;
  apiPort?: number;
  apiHost?: string;
  sqlPort?: number;
  sqlHost?: string;
}

const portFlag = wholeNumberFlag(0, 65_535);

export const withPortFlags = (command: Command, adminDefault: string): Command =>
  command
    .option(
      "--admin-port <port>",
      `serve the dashboard, /healthz and /metrics (ROWCALL_ADMIN_PORT; default: ${adminDefault})`,
      portFlag,
    )
    .option(
      "--admin-host <address>",
      "its address; any but loopback needs ROWCALL_ADMIN_TOKEN (ROWCALL_ADMIN_HOST; default: 127.0.0.1)",
    )
    .option(
      "--api-port <port>",
      "serve pull consumers, mutations and the API proxy; needs ROWCALL_API_TOKEN (ROWCALL_API_PORT; default: off)",
      portFlag,
    )
    .option("--api-host <address>", "its address (ROWCALL_API_HOST; default: 127.0.0.1)")
    .option(
      "--sql-port <port>",
      "serve a Postgres proxy that sends writes on synced tables to their providers (ROWCALL_SQL_PORT; default: off)",
      portFlag,
    )
    .option(
      "--sql-host <address>",
      "its address; any but loopback needs sql.tls (ROWCALL_SQL_HOST; default: 127.0.0.1)",
    );

/** A port's settings: from the flags, else the environment, else the config. */
export function portSettings<Name extends "admin" | "api" | "sql">(
  name: Name,
  flags: PortFlags,
  settings: Settings,
): NonNullable<Settings[Name]> {
  const prefix = `ROWCALL_${name.toUpperCase()}`;
  const [port, host, token] = ["PORT", "HOST", "TOKEN"].map((part) => process.env[`${prefix}_${part}`]);
  if (port && !(/^\d+$/.test(port) && Number(port) <= 65_535))
    throw new RowcallError("invalid_option", `${prefix}_PORT must be a port number, such as 4100.`);
  const inConfig = settings[name];
  return {
    ...inConfig,
    port: flags[`${name}Port`] ?? (port ? Number(port) : inConfig?.port),
    host: flags[`${name}Host`] ?? (host || inConfig?.host),
    ...(token && name !== "sql" && { token }),
  };
}
