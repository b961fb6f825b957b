import { once } from "node:events";
import { existsSync } from "node:fs";
import { resolve } from "node:path";
import type { Command } from "commander";
import { install } from "../../commands/install.ts";
import { messageOf, RowcallError } from "../../core/common/errors.ts";
import { displayPath } from "../../core/common/paths.ts";
import { sleep } from "../../core/common/time.ts";
import { namesDatabase } from "../../core/database/pools.ts";
import { EmbeddedPostgres, freePort } from "../../embedded/postgres.ts";
import { Child, DEV_VARIABLE } from "../dev/child.ts";
import { databaseLabel } from "../dev/connection.ts";
import { LoopGuard } from "../dev/loop-guard.ts";
import { SqlPrompt } from "../dev/prompt.ts";
import { SchemaAndSeed } from "../dev/schema-and-seed.ts";
import { watchSources } from "../dev/watch.ts";
import { isFile, readEnvFile } from "../support/env.ts";
import { print, printError } from "../support/output.ts";
import { type PortFlags, portSettings, withPortFlags } from "../support/ports.ts";
import {
  DEV_DIRECTORY,
  type GlobalFlags,
  hasDatabase,
  readSettings,
  type Settings,
} from "../support/settings.ts";
import { stopSignal } from "../support/signals.ts";
import { defaultTypesFile, writeTypes } from "./types.ts";

const DASHBOARD_PORT = 4100;
const TYPES_EVERY_MS = 2000;

interface DevFlags extends GlobalFlags, PortFlags {
  seed?: boolean;
  reset?: boolean;
  types?: string | false;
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

/** Says which database `dev` is on. If none is named, it starts the embedded one and puts that in the settings. */
async function chooseDatabase(settings: Settings, reset = false): Promise<EmbeddedPostgres | undefined> {
  const { logger: log } = settings;
  if (hasDatabase(settings)) {
    const label = databaseLabel(settings);
    if (reset) {
      throw new RowcallError(
        "reset_refused",
        `--reset is only for the embedded database, and you have named ${label ?? "another"}. Nothing was deleted. Leave out --reset, or name no database.`,
      );
    }
    if (label) log.info(`The database is ${label}.`);
    return undefined;
  }
  const embedded = await EmbeddedPostgres.start({ directory: DEV_DIRECTORY, reset });
  settings.databaseUrl = embedded.url;
  log.info(`No database is named, so an embedded Postgres is running, with its data in ${DEV_DIRECTORY}/.`);
  log.info(`The database is ${databaseLabel(settings)}${reset ? ", and it starts afresh" : ""}.`);
  if (process.stdout.isTTY) print(`Connect to it with: psql ${embedded.url}`);
  return embedded;
}

function warnIfNamedNow({ envFile = [".env"] }: DevFlags, log: Settings["logger"]): void {
  try {
    const assignments = envFile.filter(isFile).flatMap(readEnvFile);
    if (!namesDatabase(Object.fromEntries(assignments.map(({ name, value }) => [name, value])))) return;
  } catch {
    // The worker reads the same files, and says what is wrong with them.
    return;
  }
  log.warn(
    { code: "database_changed" },
    `${envFile.join(" or ")} now names a database, but this run stays on the embedded one. Start \`rowcall dev\` again.`,
  );
}

/** The prompt must outlive each reload, and the worker's port does not. */
function pointToSqlPort(
  { port }: NonNullable<Settings["sql"]>,
  embedded: EmbeddedPostgres | undefined,
): void {
  if (port === undefined) return;
  const url = embedded && port > 0 && Object.assign(new URL(embedded.url), { port }).href;
  print(
    `This prompt goes straight to Postgres, so its writes reach no provider. Use the SQL port for those${url ? `: psql ${url}` : "."}`,
  );
}

async function dev(flags: DevFlags): Promise<void> {
  // The child reads .env for itself, so that it sees changes.
  const env = { ...process.env };
  const settings = await readSettings(flags, process.stdout);
  const { logger: log } = settings;
  const stopped = stopSignal(log);
  const embedded = await chooseDatabase(settings, flags.reset);
  const url = embedded?.url ?? flags.databaseUrl;
  if (url) env.DATABASE_URL = url;
  if (flags.listenUrl) env.ROWCALL_LISTEN_URL = flags.listenUrl;
  env[DEV_VARIABLE] = databaseLabel(settings) ?? "none";
  const { port: adminPort = await freePort(DASHBOARD_PORT) } = portSettings("admin", flags, settings);

  const files =
    embedded || flags.seed ? new SchemaAndSeed(settings, embedded?.dataDirectory, stopped) : undefined;
  await files?.adopt();
  // schema.sql may refer to synced tables.
  if (files && settings.sources?.length) await install({ ...settings, handlers: [], tables: {} });
  let child: Child | undefined;
  let prompt: SqlPrompt | undefined;
  const reload = async (retries: boolean): Promise<boolean> => {
    await child?.stop();
    await files?.runSchema();
    if (stopped.aborted) return true;
    child = new Child({ ...flags, adminPort }, env, {
      imported: watcher.follow,
      printed: () => prompt?.terminal.redraw(),
      exited(crashed) {
        prompt?.terminal.reclaim();
        if (crashed) log.error("The worker has exited. Fix the problem and save, and it will start again.");
      },
    });
    if (!(await child.started)) return stopped.aborted;
    // The fix may be a row in the seed, so that comes first.
    await files?.runSeed();
    if (retries) child.retryWaitingEvents();
    return true;
  };
  const waitForFix = (started: boolean): void => {
    if (!started) log.error("The worker did not start. Fix the problem and save, and it will try again.");
  };

  const roots = [".", ...(typeof settings.handlers === "string" ? [settings.handlers] : [])].map((path) =>
    resolve(path),
  );
  const loops = new LoopGuard();
  const watcher = watchSources(roots, (paths) => {
    queue = queue.then(async () => {
      const changed = `${displayPath(paths[0] ?? "")}${paths.length > 1 ? ` and ${paths.length - 1} more` : ""}`;
      if (loops.isLoop(paths))
        return log.warn(
          `${changed} changes after every reload, so this time nothing is reloaded. Does a handler write it?`,
        );
      files?.saved(paths);
      log.info(`${changed} changed; reloading.`);
      if (embedded) warnIfNamedNow(flags, log);
      if (prompt?.inTransaction)
        log.warn(
          "A transaction is open at the prompt, and the reload may wait for it. Type commit; or rollback;",
        );
      waitForFix(await reload(true));
      loops.reloaded();
    });
  });
  for (const file of [...(flags.envFile ?? []), ...(files?.paths ?? [])]) watcher.follow(resolve(file));

  // On a database that others may use, only a save is a reason to think that something was fixed.
  const firstStart = reload(embedded !== undefined);
  let queue: Promise<unknown> = firstStart;
  const started = await firstStart;
  if (!started && !files && existsSync("schema.sql")) {
    printError("schema.sql and seed.sql are not run on a database that you name, unless you add --seed.");
  }
  if (started || process.stdin.isTTY) {
    waitForFix(started);
    if (process.stdin.isTTY && !stopped.aborted) {
      pointToSqlPort(portSettings("sql", flags, settings), embedded);
      prompt = new SqlPrompt(settings, stopped);
    }
    if (flags.types !== false)
      await keepTypesFresh(settings, flags.types ?? defaultTypesFile(settings), stopped);
    if (!stopped.aborted) await once(stopped, "abort");
  } else {
    process.exitCode = 1;
  }
  watcher.close();
  await Promise.all([prompt?.done, child?.stop(), queue]);
  await embedded?.close();
}

export function addDev(program: Command): void {
  withPortFlags(program.command("dev"), `${DASHBOARD_PORT}, or any free one`)
    .description("run with reload on save, on an embedded Postgres when no database is named")
    .option("--seed", "run schema.sql and seed.sql even on a database that you name")
    .option("--reset", "delete the embedded database's data, and start afresh")
    .option("--types <file>", "the row types to keep fresh (default: handlers/tables.d.ts)")
    .option("--no-types", "write no row types")
    .action((_flags, command: Command) => dev(command.optsWithGlobals()));
}
