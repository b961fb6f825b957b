import { once } from "node:events";
import { backfillOnce } from "../commands/backfill.ts";
import { loadProject } from "../commands/project.ts";
import { Engine } from "../core/6-worker/engine.ts";
import { rule } from "../core/common/check.ts";
import { codeOf, RowcallError } from "../core/common/errors.ts";
import { createLogger } from "../core/common/logger.ts";
import { Database, ignore } from "../core/database/database.ts";
import { prepareHandlers } from "../core/install/prepare.ts";
import { type Config, checkConfig } from "../project/config.ts";
import { checkExposure } from "../servers/admin/guard.ts";
import { adminRoutes } from "../servers/admin/routes.ts";
import { type Serving, serve } from "../servers/http/serve.ts";
import { receiveWebhooks } from "../servers/webhooks.ts";
import { providersOf } from "../sources/engine/provider.ts";
import { register } from "../sources/engine/session.ts";
import { isSourceHandler, queuePasses, schedule } from "../sources/handler.ts";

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

/** Serves for as long as the worker runs. */
async function serveAlongside(engine: Engine, starting: Promise<Serving>): Promise<string> {
  const { url, close } = await starting;
  engine.alongside(
    (engine.stopping.aborted ? Promise.resolve() : once(engine.stopping, "abort")).then(close),
  );
  return url;
}

async function startSources(engine: Engine, config: Config, live: boolean): Promise<void> {
  const { database, log, trouble } = engine.shared;
  const providers = providersOf(config);
  for (const provider of providers) {
    // The first polls are in line before any webhook, so that what was missed comes first.
    await queuePasses(database, provider);
    if (live) engine.alongside(schedule(database, provider, engine.stopping, trouble.report));
  }
  const { port, host } = config.webhooks ?? {};
  if (!live || port === undefined || providers.length === 0) return;
  const respond = receiveWebhooks(config, async () => database, log);
  const url = await serveAlongside(engine, serve("webhook server", { port, host }, respond, trouble.report));
  log.info(`Receiving webhooks at ${providers.map(({ name }) => `${url}/webhooks/${name}`).join(" and ")}`);
}

async function launch(options: WorkerOptions, caller: string, live: boolean): Promise<Engine> {
  checkConfig(options, caller, {
    install: rule.flag,
    signal: { expected: "an AbortSignal", test: (value) => value instanceof AbortSignal },
  });
  const { install = true, tables, signal, logger: log = createLogger() } = options;
  const { port, host = "127.0.0.1", token } = options.admin ?? {};
  if (port !== undefined) checkExposure(host, token);
  // Loaded only if wanted, since prom-client is slow to import.
  const metrics =
    live && port !== undefined ? new (await import("../servers/admin/metrics.ts")).Metrics() : undefined;
  const loaded = await loadProject(options);
  if (loaded.length === 0) {
    throw new RowcallError(
      "no_handlers",
      "There are no handlers to run. Add one, or run `rowcall init` for a sample.",
    );
  }

  const database = await Database.open(options);
  let engine: Engine | undefined;
  try {
    const handlers = await prepareHandlers(database, loaded, { install, tables, log, signal });
    await Promise.all(providersOf(options).map((provider) => register(database, provider, true)));
    for (const [handler, registration] of handlers)
      if (handler.builtIn.backfillFirst) await backfillOnce(database, registration);
    engine = new Engine({ database, config: options, log, handlers, install, observe: metrics?.observe });
    await startSources(engine, options, live);
    await engine.start(live);
    if (metrics && port !== undefined) {
      const serving = serve(
        "dashboard",
        { port, host },
        adminRoutes(engine, metrics, token),
        engine.shared.trouble.report,
      );
      log.info(`The dashboard is at ${await serveAlongside(engine, serving)}`);
    }
    for (const [{ name, definition }, { table }] of handlers) {
      if (isSourceHandler(name)) log.info({ handler: name }, "Syncing.");
      else log.info({ handler: name }, `Watching ${table} for ${definition.on.join(", ")}.`);
    }
  } catch (error) {
    await (engine ? engine.stop() : database.close());
    throw error;
  }

  const stop = (): void => void engine.stop().catch(ignore);
  if (signal?.aborted) stop();
  signal?.addEventListener("abort", stop, { signal: engine.stopping });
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
    const stranded = options.install === false && engine.runners.find(({ abandoned }) => abandoned);
    if (stranded) {
      throw new RowcallError(
        "not_installed",
        `${stranded.handler.source}: another definition of it is installed. Run \`rowcall install\`.`,
      );
    }
    await engine.upkeep.once(engine.stopping);
  } catch (error) {
    if (codeOf(error) !== "worker_stopped") throw error;
  } finally {
    await engine.stop();
  }
}
