import { promisify } from "node:util";
import pg from "pg";
import type { CoreConfig } from "../common/config.ts";
import { ignore, RowcallError } from "../common/errors.ts";
import { checkUrl } from "./url.ts";

// The application may have changed pg's parsers, so Rowcall's own queries bring theirs.
const { BOOL, INT2, INT4, FLOAT8, JSON: JSON_TYPE, JSONB, TIMESTAMPTZ } = pg.types.builtins;
const PARSERS: Record<number, (text: string) => unknown> = {
  [BOOL]: (text) => text === "t",
  [INT2]: Number,
  [INT4]: Number,
  [FLOAT8]: Number,
  [JSON_TYPE]: JSON.parse,
  [JSONB]: JSON.parse,
  [TIMESTAMPTZ]: (text) => new Date(text),
};
const asText = (text: string): string => text;
export const OWN_TYPES = { getTypeParser: (oid: number) => PARSERS[oid] ?? asText } as pg.CustomTypesConfig;

/**
 * How long to wait for a query that the server will cancel after `timeoutMs`. Giving up any sooner would leave
 * the query running. Never giving up would hang on a half-open connection.
 */
export const patienceMs = (timeoutMs: number | undefined): number | undefined =>
  timeoutMs && timeoutMs + Math.min(timeoutMs / 2, 5000);

const CONNECTING = {
  connectionTimeoutMillis: 10_000,
  idleTimeoutMillis: 60_000,
  keepAlive: true,
  keepAliveInitialDelayMillis: 10_000,
};

export const PG_VARIABLES = ["PGHOST", "PGPORT", "PGDATABASE", "PGUSER"];

export const namesDatabase = (env: NodeJS.ProcessEnv): boolean =>
  ["DATABASE_URL", ...PG_VARIABLES].some((name) => env[name]);

/** The pool that a config asks for, when it does not bring one. */
export function makePool(config: CoreConfig): pg.Pool {
  if (!config.databaseUrl && !namesDatabase(process.env)) {
    throw new RowcallError(
      "no_database",
      "No database is named. Set DATABASE_URL (in the environment or in .env), or try `rowcall dev`, which brings its own.",
    );
  }
  const connectionString = (config.databaseUrl ?? process.env.DATABASE_URL)?.trim() || undefined;
  if (connectionString) checkUrl(connectionString, "The database URL");
  return new pg.Pool({
    ...CONNECTING,
    connectionString,
    max: config.poolSize ?? 20,
    fallback_application_name: "rowcall",
  });
}

/** The settings for one more connection like a pool's. The pool hides its password from a plain copy. */
export const configOf = ({ options }: pg.Pool): pg.PoolConfig => ({ ...options, password: options.password });

const greetings = new WeakMap<pg.Pool, pg.QueryConfig[]>();

/** The queries that the application ran on the last connection of a copy of this pool. */
export const greetingOf = (pool: pg.Pool): pg.QueryConfig[] => greetings.get(pool) ?? [];

/** Runs on a client what the application runs on its pool's new connections, and notes the queries. */
async function greet(pool: pg.Pool, client: pg.ClientBase): Promise<void> {
  const { onConnect, verify } = pool.options;
  const hooks = [onConnect ?? [], pool.listeners("connect"), verify ? promisify(verify) : []].flat();
  if (hooks.length === 0) return;
  const send: (...args: unknown[]) => Promise<unknown> = client.query.bind(client);
  const queries: pg.QueryConfig[] = [];
  const query = (given: string | pg.QueryConfig, ...more: unknown[]): unknown => {
    const { text, values } = typeof given === "string" ? { text: given, values: undefined } : given;
    queries.push({ text, values: Array.isArray(more[0]) ? more[0] : values });
    return send(given, ...more);
  };
  Object.assign(client, { query });
  for (const hook of hooks) await Reflect.apply(hook, pool, [client]);
  // A listener need not wait for its queries, and each may lead to another.
  for (let noted = 0; noted < queries.length; ) {
    noted = queries.length;
    await send("");
  }
  Object.assign(client, { query: send });
  greetings.set(pool, queries);
}

/** Another pool that connects as this one does, with whatever the application runs on a new connection, and then `setUp`. */
export function copyPool(
  pool: pg.Pool,
  changes: pg.PoolConfig,
  setUp: (client: pg.ClientBase) => unknown,
): pg.Pool {
  const onConnect = async (client: pg.ClientBase): Promise<void> => {
    client.on("error", ignore);
    await greet(pool, client);
    await setUp(client);
  };
  // A pool from a driver that extends pg has a class of client of its own.
  const { Client } = pool as Pick<pg.PoolConfig, "Client">;
  const copy = new pg.Pool({
    ...configOf(pool),
    ...CONNECTING,
    Client,
    min: 0,
    pipeline: false,
    types: OWN_TYPES,
    onConnect,
    verify: undefined,
    ...changes,
  });
  // graphile-worker warns of a pool with no such listener.
  return copy.on("connect", ignore);
}

/**
 * Gives a library's queries the same limit and settings where a session cannot keep them, by putting each in a transaction.
 * A LISTEN is undone, since it would stay behind on a server connection that the pooler lends to others.
 */
export function limitEachQuery(client: pg.ClientBase, begin: string): void {
  const send = client.query.bind(client);
  const query = async (given: string | pg.QueryConfig, values?: unknown[]): Promise<unknown> => {
    // Rowcall's own come with their transaction.
    if (typeof given === "object" && given.types === OWN_TYPES) return send(given);
    await send(begin);
    const result = await send(given, values).catch(async (error) => {
      await send("rollback").catch(ignore);
      throw error;
    });
    await send("unlisten *; commit");
    return result;
  };
  Object.assign(client, { query });
}
