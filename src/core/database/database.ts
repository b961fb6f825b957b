import pg from "pg";
import type { Config } from "../../project/config.ts";
import { RowcallError } from "../common/errors.ts";
import { checkUrl, explainConnection, explainQuery } from "./explain.ts";
import { Shares } from "./shares.ts";
import { Turnstile } from "./turnstile.ts";

export interface QueryOptions {
  /** Prepares the statement under this name, if the connection is known to be direct. */
  name?: string;
  rowMode?: "array";
  /** Gives up on the connection after this long, since a half-open one never fails by itself. */
  timeoutMs?: number;
}

/** Runs Rowcall's own SQL, on a pool or within one transaction. */
export interface Sql {
  rows<Row>(text: string, values?: unknown[], options?: QueryOptions): Promise<Row[]>;
}

/** The first column of the first row. */
export async function value<Value>(
  sql: Sql,
  text: string,
  values?: unknown[],
  options?: QueryOptions,
): Promise<Value> {
  const [row] = await sql.rows<[Value]>(text, values, { ...options, rowMode: "array" });
  return row?.[0] as Value;
}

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
const OWN_TYPES = { getTypeParser: (oid: number) => PARSERS[oid] ?? asText } as pg.CustomTypesConfig;

/** pg reports a broken connection to its next query, but ends the process if no one listens meanwhile. */
export const ignore = (): void => {};

const BEGIN = "begin isolation level read committed";

export const namesDatabase = (env: NodeJS.ProcessEnv): boolean =>
  ["DATABASE_URL", "PGHOST", "PGPORT", "PGDATABASE", "PGUSER"].some((name) => env[name]);

function makePool(config: Config): pg.Pool {
  if (!config.databaseUrl && !namesDatabase(process.env)) {
    throw new RowcallError(
      "no_database",
      "No database is named. Set DATABASE_URL (in the environment or in .env), or try `rowcall dev`, which brings its own.",
    );
  }
  const connectionString = (config.databaseUrl ?? process.env.DATABASE_URL)?.trim() || undefined;
  if (connectionString) checkUrl(connectionString, "The database URL");
  return new pg.Pool({
    connectionString,
    max: config.poolSize ?? 20,
    connectionTimeoutMillis: 10_000,
    idleTimeoutMillis: 60_000,
    keepAlive: true,
    keepAliveInitialDelayMillis: 10_000,
    fallback_application_name: "rowcall",
  });
}

/** A pool, the user's or Rowcall's own, with errors that say what to do. */
export class Database implements Sql {
  readonly pool: pg.Pool;
  /** Handlers take connections through this, which leaves some for heartbeats and dispatch. */
  readonly forHandlers: Shares;
  /** Whether each connection is known to be one server session, which a pooler's are not. */
  direct = false;
  readonly #owned: boolean;
  readonly #turnstile = new Turnstile();
  #readCommitted = true;

  private constructor(config: Config) {
    this.#owned = !config.pool;
    this.pool = config.pool ?? makePool(config);
    this.pool.on("error", ignore);
    const { max } = this.pool.options;
    this.forHandlers = new Shares(max - Math.min(4, Math.floor(max / 2)));
  }

  static async open(config: Config): Promise<Database> {
    const database = new Database(config);
    try {
      const [server] = await database.rows<{ version: number; isolation: string }>(
        "select current_setting('server_version_num')::int as version, current_setting('transaction_isolation') as isolation",
      );
      if (!server || server.version < 140000) {
        throw new RowcallError("old_postgres", "Rowcall needs Postgres 14 or later. Upgrade the server.");
      }
      database.#readCommitted = server.isolation === "read committed";
      return database;
    } catch (error) {
      await database.close();
      throw error;
    }
  }

  /** The settings for one more connection like the pool's. */
  get clientConfig(): pg.ClientConfig {
    // The pool hides its password from a plain copy.
    return { ...this.pool.options, password: this.pool.options.password };
  }

  /** Lends a connection. It is closed rather than reused if `use` calls `discard`. */
  async withClient<Result>(
    use: (client: pg.PoolClient, discard: () => void) => Promise<Result>,
  ): Promise<Result> {
    let client: pg.PoolClient;
    try {
      // With a callback, since a connection can break before a promise would hand it over.
      client = await new Promise((resolve, reject) => {
        this.pool.connect((error, lent) =>
          lent && !error ? resolve(lent.on("error", ignore)) : reject(error),
        );
      });
    } catch (error) {
      throw explainConnection(error, this.clientConfig);
    }
    let discarded = false;
    try {
      return await use(client, () => {
        discarded = true;
      });
    } finally {
      if (!discarded) client.off("error", ignore);
      client.release(discarded);
    }
  }

  rows<Row>(text: string, values?: unknown[], options?: QueryOptions): Promise<Row[]> {
    // The SQL functions rely on each statement seeing what was committed before it took its lock.
    if (!this.#readCommitted) return this.transaction((sql) => sql.rows(text, values, options), options);
    return this.#withSql((sql) => sql.rows(text, values, options));
  }

  transaction<Result>(use: (sql: Sql) => Promise<Result>, options?: QueryOptions): Promise<Result> {
    const timeoutMs = options?.timeoutMs;
    return this.#withSql(async (sql) => {
      await sql.rows(BEGIN, undefined, { timeoutMs });
      const result = await use(sql);
      await sql.rows("commit", undefined, { timeoutMs });
      return result;
    });
  }

  #withSql<Result>(use: (sql: Sql) => Promise<Result>): Promise<Result> {
    return this.#turnstile.run(() => this.#lendSql(use));
  }

  #lendSql<Result>(use: (sql: Sql) => Promise<Result>): Promise<Result> {
    return this.withClient(async (client, discard) => {
      const rows = async <Row>(
        text: string,
        values?: unknown[],
        options: QueryOptions = {},
      ): Promise<Row[]> => {
        const name = this.direct ? options.name : undefined;
        const { rowMode, timeoutMs } = options;
        const query = { text, values, name, rowMode, types: OWN_TYPES, query_timeout: timeoutMs };
        return (await client.query(query as pg.QueryConfig)).rows ?? [];
      };
      try {
        return await use({ rows });
      } catch (error) {
        // Closing the connection also ends its transaction and whatever it was still running.
        discard();
        throw explainQuery(error);
      }
    });
  }

  async close(): Promise<void> {
    if (this.#owned) await this.pool.end();
    else this.pool.off("error", ignore);
  }
}

/** Opens the database for the length of one call. */
export async function withDatabase<Result>(
  config: Config,
  use: (database: Database) => Promise<Result>,
): Promise<Result> {
  const database = await Database.open(config);
  try {
    return await use(database);
  } finally {
    await database.close();
  }
}
