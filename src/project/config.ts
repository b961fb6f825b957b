import type { Logger } from "pino";
import {
  checkOptions,
  isObject,
  objectOf,
  type Rule,
  type Rules,
  rule,
  wholeNumber,
} from "../core/common/check.ts";
import type { CoreConfig } from "../core/common/config.ts";
import { RowcallError } from "../core/common/errors.ts";
import type { Handler } from "../core/handler/define.ts";
import type { Hooks } from "../core/handler/hooks.ts";

/** A provider's account, as from `stripeSource`. `Writes` tells `mutate` what it may change. */
export interface Source<Writes = unknown> {
  /** Names its webhook path and its stored state. */
  readonly name: string;
  /** Never set: it only carries the type. */
  readonly "~writes"?: Writes;
}

/** What `rowcall.config.ts` exports, and what every function of this package takes. */
export interface Config extends CoreConfig {
  /** A folder of handler files, or the handlers themselves. Default: `"handlers"`. */
  handlers?: string | readonly Handler[];
  /** Whether the files in the folder's subfolders can be handlers too, named by their paths. Default: false. */
  subfolders?: boolean;
  /** Your own pino logger. */
  logger?: Logger;
  /** Functions that wrap every call of a handler, and are told of every failure. */
  hooks?: Hooks;
  /** What keeps synced tables filled; see `rowcall/stripe`, `rowcall/twilio`, `rowcall/salesforce` and `rowcall/github`. */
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
  /** Serves pull consumers, mutations and the API proxy, for programs in any language. */
  api?: {
    port?: number;
    /** Default: 127.0.0.1. */
    host?: string;
    /** Every request must have it as its bearer token. Default: `ROWCALL_API_TOKEN`. */
    token?: string;
    /** Your own tables that consumers may follow. The sources' collections need no listing. */
    tables?: readonly string[];
  };
  /** Serves a Postgres proxy, through which an insert, update or delete on a synced table goes to its provider. */
  sql?: {
    port?: number;
    /** Default: 127.0.0.1. Any but a loopback address needs `tls`. */
    host?: string;
    /** The port's certificate and its private key, each as PEM or as the path of a file. */
    tls?: { cert: string | Uint8Array; key: string | Uint8Array };
    /** How long a statement waits for each of the provider's answers. Default: 30,000. */
    timeoutMs?: number;
    /** Whether a write to a provider's columns fails if it does not come through the port. Default: false. */
    guard?: boolean;
  };
}

/** Gives `rowcall.config.ts` its types. */
export function defineConfig(config: Config): Config {
  return config;
}

const PUBLIC_URL: Rule = {
  ...rule.url,
  expected: 'an http or https URL with no "?" or "#", since /webhooks/NAME is added to it',
  test: (value) => rule.url.test(value) && !/[?#]/.test(String(value)),
};

const PEM: Rule = {
  expected: "PEM, or the path of a file of it",
  test: (value) => rule.text.test(value) || value instanceof Uint8Array,
  required: true,
  hidden: true,
};

const RULES: Rules = {
  databaseUrl: rule.text,
  pool: { expected: "a pg.Pool", test: (value) => isObject(value) && "idleCount" in value },
  poolSize: wholeNumber(2, 10_000),
  listenUrl: rule.text,
  handlers: {
    expected: "a folder's path or a list of handlers",
    test: (value) => rule.text.test(value) || Array.isArray(value),
  },
  subfolders: rule.flag,
  logger: {
    expected: "a pino logger",
    test: (value) => isObject(value) && typeof value.child === "function",
  },
  hooks: objectOf({ around: rule.callable, onFailure: rule.callable }),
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
  webhooks: objectOf({ port: wholeNumber(0, 65_535), host: rule.text, publicUrl: PUBLIC_URL }),
  admin: objectOf({ port: wholeNumber(0, 65_535), host: rule.text, token: rule.secret }),
  api: objectOf({
    port: wholeNumber(0, 65_535),
    host: rule.text,
    token: rule.secret,
    tables: {
      expected: 'a list of table names, such as ["public.orders"]',
      test: (value) => Array.isArray(value) && value.every(rule.text.test),
    },
  }),
  sql: objectOf({
    port: wholeNumber(0, 65_535),
    host: rule.text,
    tls: { ...objectOf({ cert: PEM, key: PEM }), hidden: true },
    timeoutMs: wholeNumber(1, 3_600_000),
    guard: rule.flag,
  }),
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
