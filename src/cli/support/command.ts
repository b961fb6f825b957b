import { type Command, InvalidArgumentError } from "commander";
import { RowcallError } from "../../core/common/errors.ts";
import { type GlobalFlags, orDevDatabase, readSettings, type Settings } from "./settings.ts";

/** A command's settings. Logs go to standard error unless they are the command's output. */
export async function settingsOf(
  command: Command,
  logTo: NodeJS.WriteStream = process.stderr,
): Promise<Settings> {
  return orDevDatabase(await readSettings(command.optsWithGlobals<GlobalFlags>(), logTo));
}

/** A parser for a flag that takes a whole number. */
export const wholeNumberFlag =
  (min: number, max: number) =>
  (text: string): number => {
    if (/^\d+$/.test(text) && Number(text) >= min && Number(text) <= max) return Number(text);
    throw new InvalidArgumentError(`Give a whole number from ${min} to ${max}.`);
  };

export interface AdminFlags {
  adminPort?: number;
  adminHost?: string;
}

const portFlag = wholeNumberFlag(0, 65_535);

export const withAdminFlags = (command: Command, portDefault: string): Command =>
  command
    .option(
      "--admin-port <port>",
      `serve the dashboard, /healthz and /metrics (ROWCALL_ADMIN_PORT; default: ${portDefault})`,
      portFlag,
    )
    .option(
      "--admin-host <address>",
      "its address; any but loopback needs ROWCALL_ADMIN_TOKEN (ROWCALL_ADMIN_HOST; default: 127.0.0.1)",
    );

export function adminSettings(
  { adminPort, adminHost }: AdminFlags,
  { admin }: Settings,
): NonNullable<Settings["admin"]> {
  const { ROWCALL_ADMIN_PORT: port, ROWCALL_ADMIN_HOST: host, ROWCALL_ADMIN_TOKEN: token } = process.env;
  if (port && !(/^\d+$/.test(port) && Number(port) <= 65_535)) {
    throw new RowcallError("invalid_option", "ROWCALL_ADMIN_PORT must be a port number, such as 4100.");
  }
  return {
    port: adminPort ?? (port ? Number(port) : admin?.port),
    host: adminHost ?? (host || admin?.host),
    token: token || admin?.token,
  };
}
