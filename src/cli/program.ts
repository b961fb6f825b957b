import { Command } from "commander";
import { VERSION } from "../core/common/package.ts";
import { addDead } from "./commands/dead.ts";
import { addDev } from "./commands/dev.ts";
import { addHandler, addPause } from "./commands/handler.ts";
import { addInit } from "./commands/init.ts";
import { addInstall, addUninstall } from "./commands/install.ts";
import { addBackfill, addReplay } from "./commands/resend.ts";
import { addRetries } from "./commands/retries.ts";
import { addRun } from "./commands/run.ts";
import { addSource } from "./commands/source.ts";
import { addDoctor, addStatus } from "./commands/status.ts";
import { addSync } from "./commands/sync.ts";
import { addTypes } from "./commands/types.ts";

/** Every command and flag. */
export const program: Command = new Command("rowcall")
  .description("Run your TypeScript when a Postgres row changes, and miss none.")
  .version(VERSION)
  .option("--database-url <url>", "the database (default: DATABASE_URL, or the PG* variables)")
  .option("--listen-url <url>", "a direct connection for LISTEN, behind a pooler (ROWCALL_LISTEN_URL)")
  .option("--handlers <folder>", "where the handlers are (ROWCALL_HANDLERS; default: handlers)")
  .option("--config <file>", "the config file (default: rowcall.config.ts, if there is one)")
  .option(
    "--env-file <file>",
    "read this in place of .env; repeat it for more, of which the last wins",
    (file: string, earlier: string[] = []) => [...earlier, file],
  )
  .option("--log-level <level>", "debug, info, warn, error or silent (ROWCALL_LOG_LEVEL; default: info)")
  .configureHelp({ showGlobalOptions: true })
  .showHelpAfterError("(add --help for usage)");

for (const add of [
  addInit,
  addDev,
  addInstall,
  addRun,
  addStatus,
  addDoctor,
  addTypes,
  addRetries,
  addDead,
  addBackfill,
  addReplay,
  addPause,
  addSync,
  addHandler,
  addSource,
  addUninstall,
]) {
  add(program);
}
