#!/usr/bin/env node
import { Command } from "commander";
import { codeOf, messageOf } from "../core/common/errors.ts";
import { VERSION } from "../core/common/package.ts";
import { addDead } from "./commands/dead.ts";
import { addDev } from "./commands/dev.ts";
import { addHandler, addPause } from "./commands/handler.ts";
import { addInit } from "./commands/init.ts";
import { addInstall, addUninstall } from "./commands/install.ts";
import { addBackfill, addReplay } from "./commands/resend.ts";
import { addRun } from "./commands/run.ts";
import { addSource } from "./commands/source.ts";
import { addDoctor, addStatus } from "./commands/status.ts";
import { addSync } from "./commands/sync.ts";
import { addTypes } from "./commands/types.ts";
import { withOrigin } from "./support/command.ts";
import { printError } from "./support/output.ts";

const program = new Command("rowcall")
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

// A reader such as `head` may close the pipe early, which is no failure of the command.
process.stdout.on("error", (error) => {
  if (codeOf(error) !== "EPIPE") throw error;
});

try {
  await program.parseAsync();
} catch (error) {
  // An error with no code is a bug, and its stack is the useful part.
  const code = codeOf(error);
  printError(code ? withOrigin(code, messageOf(error)) : ((error as Error)?.stack ?? messageOf(error)));
  process.exitCode = 1;
}
// A handler's file may have left timers or sockets open, so exit as soon as the output has been written.
await Promise.all(
  [process.stdout, process.stderr].map((stream) => new Promise((done) => stream.write("", done))),
);
process.exit();
