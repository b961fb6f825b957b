import { once } from "node:events";
import { loadProject } from "../commands/project.ts";
import { backfillOnce } from "../core/3-dispatch/backfill.ts";
import { upkeep } from "../core/6-worker/upkeep.ts";
import { WorkerCore } from "../core/6-worker/worker.ts";
import { rule } from "../core/common/check.ts";
import { codeOf, ignore, RowcallError } from "../core/common/errors.ts";
import { createLogger } from "../core/common/logger.ts";
import { Database } from "../core/database/database.ts";
import { checkUrl } from "../core/database/url.ts";
import { prepareHandlers } from "../core/install/prepare.ts";
import { tablesOf } from "../core/install/registry.ts";
import { type Config, checkConfig } from "../project/config.ts";
import { checkExposure } from "../servers/admin/guard.ts";
import { adminRoutes } from "../servers/admin/routes.ts";
import { keepSummarizing } from "../servers/admin/summaries.ts";
import { type Serving, serve } from "../servers/http/serve.ts";
import { receiveWebhooks } from "../servers/webhooks.ts";
import { providersOf } from "../sources/engine/provider.ts";
import { register } from "../sources/engine/register.ts";
import { isSourceHandler, queuePasses, schedule } from "../sources/handler.ts";
import { apiSettings } from "./api.ts";
import { letGoOfTables } from "./let-go.ts";
import { keepTending, tendOnce } from "./tend.ts";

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
async function serveAlongside(core: WorkerCore, starting: Promise<Serving>): Promise<string> {
  const { url, close } = await starting;
  core.alongside(
    (core.context.stopping.aborted ? Promise.resolve() : once(core.context.stopping, "abort")).then(close),
  );
  return url;
}

async function startSources(core: WorkerCore, config: Config, live: boolean): Promise<void> {
  const { database, logger, outages } = core.context;
  const providers = providersOf(config);
  for (const provider of providers) {
    // The first polls are in line before any webhook, so that what was missed comes first.
    await queuePasses(database, provider);
    if (live) core.alongside(schedule(database, provider, core.context.stopping, outages.report));
  }
  const { port, host } = config.webhooks ?? {};
  const receiving = providers.filter(({ receive }) => receive);
  if (!live || port === undefined || receiving.length === 0) return;
  const respond = receiveWebhooks(config, async () => database, logger);
  const url = await serveAlongside(core, serve("webhook server", { port, host }, respond, outages.report));
  logger.info(
    `Receiving webhooks at ${receiving.map(({ name }) => `${url}/webhooks/${name}`).join(" and ")}`,
  );
}

/** Starts a worker, and gives its insides. Only if `live` does it go on to watch for new events. */
export async function launch(options: WorkerOptions, caller: string, live: boolean): Promise<WorkerCore> {
  checkConfig(options, caller, {
    install: rule.flag,
    signal: { expected: "an AbortSignal", test: (value) => value instanceof AbortSignal },
  });
  const { install = true, tables, retentionDays, signal, logger = createLogger() } = options;
  if (options.listenUrl) checkUrl(options.listenUrl, "The listen URL");
  const { port, host = "127.0.0.1", token } = options.admin ?? {};
  if (port !== undefined) checkExposure(host, token);
  const api = live ? apiSettings(options) : undefined;
  const serveSql =
    live && options.sql?.port !== undefined
      ? await (await import("../servers/sql/index.ts")).prepareSqlPort(options)
      : undefined;
  // Loaded only if wanted, since prom-client is slow to import.
  const metrics =
    live && port !== undefined ? new (await import("../servers/admin/metrics.ts")).Metrics() : undefined;
  const loaded = await loadProject(options);
  if (loaded.length === 0 && !options.api?.tables?.length) {
    throw new RowcallError(
      "no_handlers",
      "There are no handlers to run. Add one, or run `rowcall init` for a sample.",
    );
  }
  for (const { builtIn } of loaded) await builtIn.load?.();

  const database = await Database.open(options);
  let core: WorkerCore | undefined;
  try {
    const { handlers, followed } = await prepareHandlers(database, loaded, {
      install,
      tables,
      retentionDays,
      logger,
      signal,
    });
    await Promise.all(providersOf(options).map((provider) => register(database, provider, true)));
    for (const [{ builtIn }, registration] of handlers)
      if (builtIn.backfillSince)
        await backfillOnce(database, registration, await builtIn.backfillSince(database));
    const observed = handlers.map(([handler, registration]) => ({
      handler,
      registration,
      observer: metrics?.observe(handler.name),
    }));
    core = new WorkerCore({ database, config: options, logger }, observed, install);
    await startSources(core, options, live);
    await core.start(live);
    if (live && install) core.alongside(letGoOfTables(core, followed));
    if (live) core.alongside(keepTending(core));
    if (metrics && port !== undefined) {
      const serving = serve(
        "dashboard",
        { port, host },
        adminRoutes(core, metrics, token),
        core.context.outages.report,
      );
      logger.info(`The dashboard is at ${await serveAlongside(core, serving)}`);
      core.alongside(keepSummarizing(core.context));
    }
    if (api) {
      const { serveApi } = await import("../servers/api/index.ts");
      const serving = serveApi(core, options, api, {
        mayInstall: install,
        observe: (name) => metrics?.observe(name),
      });
      logger.info(`The API is at ${await serveAlongside(core, serving)}`);
    }
    if (serveSql) logger.info(`The SQL port is at ${await serveAlongside(core, serveSql(core))}`);
    for (const { name, definition, builtIn } of loaded) {
      const table = tablesOf(handlers.flatMap(([, one]) => (one.name === name ? one : [])));
      if (isSourceHandler(name)) logger.info({ handler: name }, "Syncing.");
      else if (table) logger.info({ handler: name }, `Watching ${table} for ${definition.on.join(", ")}.`);
      for (const { code, message } of (await builtIn.advice?.(database, name)) ?? [])
        logger.warn({ handler: name, code }, message);
    }
  } catch (error) {
    await (core ? core.stop() : database.close());
    throw error;
  }

  const stop = (): void => void core.stop().catch(ignore);
  if (signal?.aborted) stop();
  signal?.addEventListener("abort", stop, { signal: core.context.stopping });
  return core;
}

/** Installs the handlers, catches up on their events and keeps running them until it is stopped. */
export async function startWorker(options: WorkerOptions = {}): Promise<Worker> {
  const core = await launch(options, "startWorker", true);
  return { idle: () => core.idle(), stop: () => core.stop(), done: core.done };
}

/** Installs the handlers, runs the events that are due, and resolves when none is left. */
export async function runOnce(options: WorkerOptions = {}): Promise<void> {
  const core = await launch(options, "runOnce", false);
  try {
    await tendOnce(core);
    await core.idle();
    if (core.stranded) {
      throw new RowcallError(
        "not_installed",
        `${core.stranded.label}: another definition of it is installed. Run \`rowcall install\`.`,
      );
    }
    await tendOnce(core);
    await upkeep(core.context);
  } catch (error) {
    if (codeOf(error) !== "worker_stopped") throw error;
  } finally {
    await core.stop();
  }
}
