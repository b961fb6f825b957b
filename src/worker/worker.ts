import { rule } from "../check.ts";
import { type Config, checkConfig } from "../config.ts";
import { Database, ignore } from "../database/database.ts";
import { codeOf, RowcallError } from "../errors.ts";
import { loadHandlers } from "../handler/load.ts";
import { createLogger } from "../log.ts";
import { Engine } from "./engine.ts";
import { prepareHandlers } from "./prepare.ts";

/** The options of `startWorker` and `runOnce`. */
export interface WorkerOptions extends Config {
  /** Whether to do what `install` does first. Default: true. */
  install?: boolean;
  /** Stops the worker, or its start, when it aborts. */
  signal?: AbortSignal;
}

/** A running worker. */
export interface Worker {
  /** Resolves when nothing is running or due: what is left is paused, dead or waiting for a later retry. */
  idle(): Promise<void>;
  /** Lets the running handlers finish, and leaves all else for the next worker. */
  stop(): Promise<void>;
  /** Resolves when it has stopped. Rejects if it had to stop by itself, as after an uninstall. */
  readonly done: Promise<void>;
}

async function launch(options: WorkerOptions, caller: string, live: boolean): Promise<Engine> {
  checkConfig(options, caller, {
    install: rule.flag,
    signal: { expected: "an AbortSignal", test: (value) => value instanceof AbortSignal },
  });
  const { install = true, tables, signal, logger: log = createLogger() } = options;
  const loaded = await loadHandlers(options.handlers);
  if (loaded.length === 0) {
    throw new RowcallError(
      "no_handlers",
      "There are no handlers to run. Add one, or run `rowcall init` for a sample.",
    );
  }

  const database = await Database.open(options);
  const handlers = await prepareHandlers(database, loaded, { install, tables, log, signal }).catch(
    async (error) => {
      await database.close();
      throw error;
    },
  );
  const engine = new Engine({ database, config: options, log, handlers, install });
  try {
    await engine.start(live);
  } catch (error) {
    await engine.stop();
    throw error;
  }

  const stop = (): void => void engine.stop().catch(ignore);
  if (signal?.aborted) stop();
  signal?.addEventListener("abort", stop, { signal: engine.stopping });
  for (const [{ name, definition }, { table }] of handlers) {
    log.info({ handler: name }, `Watching ${table} for ${definition.on.join(", ")}.`);
  }
  return engine;
}

/** Installs the handlers, catches up on their events and keeps running them until it is stopped. */
export async function startWorker(options: WorkerOptions = {}): Promise<Worker> {
  const engine = await launch(options, "startWorker", true);
  return { idle: () => engine.idle(), stop: () => engine.stop(), done: engine.done };
}

/** Installs the handlers, runs the events that are due, and resolves when none is left. */
export async function runOnce(options: WorkerOptions = {}): Promise<void> {
  const engine = await launch(options, "runOnce", false);
  try {
    await engine.idle();
    await engine.upkeep.once(engine.stopping);
  } catch (error) {
    if (codeOf(error) !== "worker_stopped") throw error;
  } finally {
    await engine.stop();
  }
}
