import type { Pool } from "pg";
import type { Logger } from "pino";
import { checkOptions, isObject, objectOf, type Rules, rule, wholeNumber } from "../core/common/check.ts";
import { RowcallError } from "../core/common/errors.ts";
import type { Handler } from "../core/handler/define.ts";

/** A provider's account, from `stripeSource` or `twilioSource`. `Writes` tells `mutate` what it may change. */
export interface Source<Writes = unknown> {
  /** Names its webhook path and its stored state. */
  readonly name: string;
  /** Never set: it only carries the type. */
  readonly "~writes"?: Writes;
}

/** How one table is captured. A setting stays in force until an install gives it another value. */
export interface TableConfig {
  /** Columns that never enter the log, and so never reach a handler. */
  omit?: readonly string[];
  /** Also capture writes made under `session_replication_role = replica`, as logical replication's are. */
  replicated?: boolean;
}

/** What `rowcall.config.ts` exports, and what every function of this package takes. */
export interface Config {
  /** Default: `DATABASE_URL`, or else the `PG*` variables. */
  databaseUrl?: string;
  /** Your own pool, in place of `databaseUrl`. Rowcall never ends it. */
  pool?: Pool;
  /** The most connections in Rowcall's own pool. Default: 20. */
  poolSize?: number;
  /** A direct connection for LISTEN, when the usual one goes through a pooler in transaction mode. */
  listenUrl?: string;
  /** A folder of handler files, or the handlers themselves. Default: `"handlers"`. */
  handlers?: string | readonly Handler[];
  /** Your own pino logger. */
  logger?: Logger;
  /** Settings by table name. */
  tables?: Record<string, TableConfig>;
  /** How long finished events stay in the log, for replay. Default: 7. */
  retentionDays?: number;
  /** Whether writers may be made to NOTIFY. Default: true, unless the server allows prepared transactions. */
  notify?: boolean;
  /** The time between looks for work when no notification comes. Default: 1,000. */
  pollMs?: number;
  /** How long a worker may be silent before others take its jobs. Default: 15,000. */
  leaseMs?: number;
  /** How many handlers in a row may each cause the next one's event. Default: 50. */
  maxDepth?: number;
  /** What keeps synced tables filled; see `rowcall/stripe` and `rowcall/twilio`. */
  sources?: readonly Source[];
  /** Where the sources' webhooks arrive. Without it, polling alone keeps their tables right. */
  webhooks?: {
    /** Serves `POST /webhooks/NAME`. Leave it out if you mount `webhookReceiver` in your own server. */
    port?: number;
    /** Default: every address. */
    host?: string;
    /** What providers put before `/webhooks/NAME`. */
    publicUrl?: string;
  };
  /** Serves the dashboard, `/healthz` and `/metrics`. */
  admin?: {
    port?: number;
    /** Default: 127.0.0.1. Any but a loopback address needs a token. */
    host?: string;
    token?: string;
  };
}

/** Gives `rowcall.config.ts` its types. */
export function defineConfig(config: Config): Config {
  return config;
}

const RULES: Rules = {
  databaseUrl: rule.text,
  pool: { expected: "a pg.Pool", test: (value) => isObject(value) && "idleCount" in value },
  poolSize: wholeNumber(2, 10_000),
  listenUrl: rule.text,
  handlers: {
    expected: "a folder's path or a list of handlers",
    test: (value) => rule.text.test(value) || Array.isArray(value),
  },
  logger: {
    expected: "a pino logger",
    test: (value) => isObject(value) && typeof value.child === "function",
  },
  tables: { expected: "an object of settings by table name", test: isObject },
  retentionDays: {
    expected: "a number of days from 0 to 36500",
    test: (value) => typeof value === "number" && value >= 0 && value <= 36_500,
  },
  notify: rule.flag,
  pollMs: wholeNumber(10, 3_600_000),
  leaseMs: wholeNumber(1000, 3_600_000),
  maxDepth: wholeNumber(1, 1000),
  sources: {
    expected: "a list of sources, such as [stripeSource({ client })]",
    test: (value) =>
      Array.isArray(value) && value.every((source) => isObject(source) && "collections" in source),
  },
  webhooks: objectOf({ port: wholeNumber(0, 65_535), host: rule.text, publicUrl: rule.url }),
  admin: objectOf({ port: wholeNumber(0, 65_535), host: rule.text, token: rule.secret }),
};

const TABLE_RULES: Rules = {
  omit: { ...rule.names, test: (value) => Array.isArray(value) && value.every(rule.text.test) },
  replicated: rule.flag,
};

/** Checks a config, along with the options that the calling function adds to it. */
export function checkConfig(config: Config, where: string, extra: Rules = {}): void {
  if (!isObject(config as unknown)) {
    throw new RowcallError("invalid_option", `${where}: expected an object of options.`);
  }
  checkOptions(config, { ...RULES, ...extra }, where);
  for (const [table, settings] of Object.entries(config.tables ?? {})) {
    if (!isObject(settings)) {
      throw new RowcallError("invalid_option", `${where}: "tables.${table}" must be { omit, replicated }.`);
    }
    checkOptions(settings, TABLE_RULES, where, `tables.${table}.`);
  }
}
