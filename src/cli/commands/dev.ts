import { type ChildProcess, fork } from "node:child_process";
import { once } from "node:events";
import { existsSync } from "node:fs";
import { resolve } from "node:path";
import type { Command } from "commander";
import { install } from "../../commands/install.ts";
import { messageOf } from "../../core/common/errors.ts";
import { sleep } from "../../core/common/time.ts";
import { withDatabase } from "../../core/database/database.ts";
import { EmbeddedPostgres, freePort } from "../../embedded/postgres.ts";
import { displayPath } from "../../project/loader/files.ts";
import { type AdminFlags, adminSettings, withAdminFlags } from "../support/command.ts";
import { readText } from "../support/env.ts";
import { print, printError } from "../support/output.ts";
import { sqlPrompt } from "../support/prompt.ts";
import {
  DEV_DIRECTORY,
  type GlobalFlags,
  hasDatabase,
  readSettings,
  type Settings,
} from "../support/settings.ts";
import { stopSignal } from "../support/signals.ts";
import { watchSources } from "../support/watch.ts";
import { defaultTypesFile, writeTypes } from "./types.ts";

const DASHBOARD_PORT = 4100;
const TYPES_EVERY_MS = 2000;

/** `rowcall run` in a child process, which is the one sure way to reload every module. */
class Child {
  readonly #process: ChildProcess;
  readonly #exited: Promise<unknown>;
  #stopping = false;
  /** Resolves to false if it exits before its worker has started. */
  readonly started: Promise<boolean>;

  constructor(args: string[], env: NodeJS.ProcessEnv, onCrash: () => void) {
    this.#process = fork(process.argv[1] as string, args, {
      env,
      stdio: ["ignore", "inherit", "inherit", "ipc"],
    });
    this.#exited = once(this.#process, "exit");
    this.started = Promise.race([
      once(this.#process, "message").then(() => true),
      this.#exited.then(() => false),
    ]);
    void Promise.all([this.started, this.#exited]).then(
      ([started]) => started && !this.#stopping && this.#process.exitCode !== 0 && onCrash(),
    );
  }

  async stop(): Promise<void> {
    this.#stopping = true;
    if (this.#process.connected) this.#process.disconnect();
    await this.#exited;
  }
}

async function runFile(settings: Settings, file: string): Promise<void> {
  if (!existsSync(file)) return;
  await withDatabase(settings, (database) =>
    database.withClient((client) => client.query(readText(file))),
  ).catch((error) => printError(`${file}: ${messageOf(error)}`));
}

/** Follows the schema, whoever changes it. */
async function keepTypesFresh(settings: Settings, file: string, stopped: AbortSignal): Promise<void> {
  let lastProblem = "";
  for (; !stopped.aborted; await sleep(TYPES_EVERY_MS, stopped)) {
    try {
      if (await writeTypes(settings, file))
        settings.logger.info(`Wrote the row types to ${displayPath(file)}.`);
    } catch (error) {
      if (messageOf(error) !== lastProblem)
        settings.logger.warn(`The row types were not updated: ${messageOf(error)}`);
      lastProblem = messageOf(error);
    }
  }
}

async function dev(
  flags: GlobalFlags & AdminFlags & { seed?: boolean; types?: string | false },
): Promise<void> {
  // The child reads .env for itself, so that it sees changes.
  const env = { ...process.env };
  const settings = await readSettings(flags, process.stdout);
  const { logger: log } = settings;
  const stopped = stopSignal(log);
  const embedded = hasDatabase(settings)
    ? undefined
    : await EmbeddedPostgres.start({ directory: DEV_DIRECTORY });
  if (embedded) {
    settings.databaseUrl = embedded.url;
    log.info(`No database is named, so an embedded Postgres is running, with its data in ${DEV_DIRECTORY}/.`);
    if (process.stdout.isTTY) print(`Connect to it with: psql ${embedded.url}`);
  }
  const url = embedded?.url ?? flags.databaseUrl;
  if (url) env.DATABASE_URL = url;
  if (flags.listenUrl) env.ROWCALL_LISTEN_URL = flags.listenUrl;
  const { port = await freePort(DASHBOARD_PORT) } = adminSettings(flags, settings);
  const passed = {
    "--admin-port": String(port),
    "--admin-host": flags.adminHost,
    "--handlers": flags.handlers,
    "--config": flags.config,
    "--log-level": flags.logLevel,
  };
  const args = ["run", ...Object.entries(passed).flatMap(([flag, value]) => (value ? [flag, value] : []))];

  const runsFiles = embedded !== undefined || flags.seed === true;
  // schema.sql may refer to synced tables.
  if (runsFiles && settings.sources?.length) await install({ ...settings, handlers: [], tables: {} });
  let child: Child | undefined;
  let needsSeed = runsFiles;
  const reload = async (): Promise<boolean> => {
    await child?.stop();
    if (stopped.aborted) return true;
    if (runsFiles) await runFile(settings, "schema.sql");
    child = new Child(args, env, () =>
      log.error("The worker has exited. Fix the problem and save, and it will start again."),
    );
    if (!(await child.started)) return stopped.aborted;
    if (needsSeed) await runFile(settings, "seed.sql");
    needsSeed = false;
    return true;
  };
  const waitForFix = (started: boolean): void => {
    if (!started) log.error("The worker did not start. Fix the problem and save, and it will try again.");
  };

  const firstStart = reload();
  let queue: Promise<unknown> = firstStart;
  const roots = [".", ...(typeof settings.handlers === "string" ? [settings.handlers] : [])].map((path) =>
    resolve(path),
  );
  const unwatch = watchSources(roots, (paths) => {
    queue = queue.then(async () => {
      needsSeed ||= runsFiles && paths.includes(resolve("seed.sql"));
      log.info("A file changed; reloading.");
      waitForFix(await reload());
    });
  });

  const started = await firstStart;
  if (!started && !runsFiles && existsSync("schema.sql")) {
    printError("schema.sql and seed.sql are not run on a database that you name, unless you add --seed.");
  }
  if (started || process.stdin.isTTY) {
    waitForFix(started);
    if (process.stdin.isTTY) sqlPrompt(settings, stopped).catch((error) => printError(messageOf(error)));
    if (flags.types !== false)
      await keepTypesFresh(settings, flags.types ?? defaultTypesFile(settings), stopped);
    if (!stopped.aborted) await once(stopped, "abort");
  } else {
    process.exitCode = 1;
  }
  unwatch();
  await child?.stop();
  await queue;
  await embedded?.close();
}

export function addDev(program: Command): void {
  withAdminFlags(program.command("dev"), `${DASHBOARD_PORT}, or any free one`)
    .description("run with reload on save, on an embedded Postgres when no database is named")
    .option("--seed", "run schema.sql and seed.sql even on a database that you name")
    .option("--types <file>", "the row types to keep fresh (default: handlers/tables.d.ts)")
    .option("--no-types", "write no row types")
    .action((_flags, command: Command) => dev(command.optsWithGlobals()));
}
