import { existsSync } from "node:fs";
import { dirname, resolve } from "node:path";
import type { Logger } from "pino";
import { checkOptions, oneOf } from "../../core/common/check.ts";
import { RowcallError } from "../../core/common/errors.ts";
import { createLogger } from "../../core/common/logger.ts";
import { displayPath } from "../../core/common/paths.ts";
import { namesDatabase } from "../../core/database/pools.ts";
import { isPrismaUrl } from "../../core/database/url.ts";
import { runningUrl } from "../../embedded/postgres.ts";
import { type Config, checkConfig } from "../../project/config.ts";
import { importFile } from "../../project/loader/import.ts";
import { loadDotEnv } from "./env.ts";
import { type Origin, overlookedUrls } from "./origin.ts";

/** The flags that every command takes. */
export interface GlobalFlags {
  databaseUrl?: string;
  listenUrl?: string;
  handlers?: string;
  config?: string;
  logLevel?: string;
  envFile?: string[];
}

export type Settings = Config & { logger: Logger };

/** Where `rowcall dev` keeps its database. */
export const DEV_DIRECTORY = ".rowcall";

const CONFIG_FILES = ["ts", "mts", "js", "mjs", "cts", "cjs"].map(
  (extension) => `rowcall.config.${extension}`,
);
const LEVELS = oneOf("trace", "debug", "info", "warn", "error", "fatal", "silent");

async function loadConfigFile(named: string | undefined): Promise<Config> {
  if (named && !existsSync(named)) {
    throw new RowcallError("no_config", `The config file ${named} does not exist. Correct --config.`);
  }
  const file = named ?? findConfigFile();
  if (!file) return {};
  const path = resolve(file);
  const config = (await importFile(path)).main as Config | undefined;
  if (!config) {
    throw new RowcallError(
      "invalid_option",
      `${displayPath(path)}: write \`export default defineConfig({ … })\`.`,
    );
  }
  checkConfig(config, displayPath(path));
  const { handlers = "handlers" } = config;
  return { ...config, handlers: typeof handlers === "string" ? resolve(dirname(path), handlers) : handlers };
}

export const findConfigFile = (): string | undefined => CONFIG_FILES.find((name) => existsSync(name));

export const hasDatabase = ({ databaseUrl, pool }: Config): boolean =>
  !!databaseUrl || !!pool || namesDatabase(process.env);

/** Flag, environment, .env, config file, in that order. */
export async function traceSettings(
  flags: GlobalFlags,
  logTo: NodeJS.WriteStream,
): Promise<{ settings: Settings; origin: Origin }> {
  const assignments = loadDotEnv(flags.envFile);
  const { env } = process;
  const file = await loadConfigFile(flags.config);
  const level = flags.logLevel ?? (env.ROWCALL_LOG_LEVEL || undefined);
  checkOptions({ level }, { level: LEVELS }, "The log level");
  const logger = file.logger ?? createLogger("info", logTo);
  if (level) logger.level = level;

  const url = flags.databaseUrl ?? (env.DATABASE_URL || undefined);
  const inConfig = (["pool", "databaseUrl"] as const).find((setting) => file[setting]);
  // The application needs its Prisma URL under that name, so the config is the only place for Rowcall's.
  const isForPrisma = inConfig && !flags.databaseUrl && isPrismaUrl(url ?? "");
  const overridden = !isForPrisma && (url !== undefined || env.PGHOST || env.PGDATABASE);
  const settings = {
    ...file,
    ...(overridden && { databaseUrl: url, pool: undefined }),
    listenUrl: flags.listenUrl ?? (env.ROWCALL_LISTEN_URL || file.listenUrl),
    handlers: flags.handlers ?? (env.ROWCALL_HANDLERS || file.handlers),
    logger,
  };
  const usesConfig = inConfig && !overridden;
  const origin: Origin = {
    by: flags.databaseUrl ? "flag" : usesConfig ? "config" : "variables",
    url: usesConfig ? (file.pool?.options.connectionString ?? file.databaseUrl) : url,
    inConfig,
    envFiles: flags.envFile,
    assignments,
  };
  return { settings, origin };
}

/** The settings for a command that brings its own database if none is named, and so has no error to explain that in. */
export async function readSettings(flags: GlobalFlags, logTo: NodeJS.WriteStream): Promise<Settings> {
  const { settings, origin } = await traceSettings(flags, logTo);
  if (!hasDatabase(settings))
    for (const message of overlookedUrls(origin)) settings.logger.warn({ code: "url_not_used" }, message);
  return settings;
}

/** With no database named, a command acts on the one that `rowcall dev` is running here. */
export function orDevDatabase(settings: Settings): Settings {
  return hasDatabase(settings) ? settings : { ...settings, databaseUrl: runningUrl(DEV_DIRECTORY) };
}
