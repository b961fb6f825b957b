import pg from "pg";
import type { CoreConfig } from "../common/config.ts";
import { codeOf, ignore, RowcallError } from "../common/errors.ts";
import { ConnectionLimit } from "./connection-limit.ts";
import { explainConnection, explainQuery, LOCK_TIMEOUT, withCause } from "./explain.ts";
import { configOf, copyPool, limitEachQuery, makePool, OWN_TYPES, patienceMs } from "./pools.ts";
import { begin, IS_PINNED, pin, type Settings } from "./settings.ts";
import { checkScheme } from "./url.ts";

export interface QueryOptions {
  /** Prepares the statement under this name, if the connection is direct. */
  name?: string;
  rowMode?: "array";
  /** The server cancels a statement that takes longer. */
  timeoutMs?: number;
}

/** Runs Rowcall's own SQL, on a pool or within one transaction. */
export interface Sql {
  rows<Row>(text: string, values?: unknown[], options?: QueryOptions): Promise<Row[]>;
}

export const literal = (text: string): string => pg.escapeLiteral(text).trim();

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

/** What one of Rowcall's SQL functions returns for these arguments. */
export const callSql = <Value>(
  sql: Sql,
  name: string,
  values: unknown[],
  timeoutMs?: number,
): Promise<Value> =>
  value(sql, `select rowcall.${name}(${values.map((_, at) => `$${at + 1}`)})`, values, {
    name: `rowcall_${name}`,
    timeoutMs,
  });

/** A connection that is out of its pool. */
export interface Loan {
  client: pg.PoolClient;
  /** Has `release` close it rather than keep it for reuse. */
  discard(): void;
  /** Gives what broke the connection in place of an error that says only that it is broken. */
  explain(error: unknown): unknown;
  release(): void;
}

interface Traits {
  /** Whether the pool is Rowcall's to end. */
  owned: boolean;
  direct: boolean;
  /** Whether its sessions have the right settings, so that a query needs no transaction to set them. */
  ready: boolean;
  /** The limit of a query that names none. */
  timeoutMs?: number;
  /** Beyond those that are always pinned. */
  settings: Settings;
}

const PROBE = `select current_setting('server_version_num')::int as version, pg_backend_pid() as pid, ${IS_PINNED} as pinned`;

/** A pool, the user's or Rowcall's own, with time limits and with errors that say what to do. */
export class Database implements Sql {
  readonly pool: pg.Pool;
  /** Handlers take connections through this, which leaves some for the sources and the dashboard. */
  readonly forHandlers: ConnectionLimit;
  readonly #traits: Traits;

  private constructor(pool: pg.Pool, traits: Traits) {
    this.pool = pool.on("error", ignore);
    this.#traits = traits;
    const { max } = pool.options;
    this.forHandlers = new ConnectionLimit(max - Math.min(4, Math.floor(max / 2)));
  }

  /** With `lockMs`, no query waits longer than that for a lock. */
  static async open(config: CoreConfig, { lockMs }: { lockMs?: number } = {}): Promise<Database> {
    checkScheme(config.pool?.options.connectionString ?? "", "The pool's connectionString");
    const pool = config.pool ?? makePool(config);
    const traits: Traits = {
      owned: !config.pool,
      direct: false,
      ready: false,
      // The server must keep this limit too, or each query that the client gave up on would stay behind.
      timeoutMs: pool.options.query_timeout || undefined,
      settings: { lock_timeout: lockMs },
    };
    const database = new Database(pool, traits);
    const probe = async (sql: Sql, client: pg.PoolClient): Promise<void> => {
      const [server] = await sql.rows<{ version: number; pid: number; pinned: boolean }>(PROBE);
      if (!server || server.version < 140000) {
        throw new RowcallError("old_postgres", "Rowcall needs Postgres 14 or later. Upgrade the server.");
      }
      traits.ready = server.pinned && !lockMs && !traits.timeoutMs;
      // A pooler greets its clients with a process id of its own making.
      traits.direct = "processID" in client && client.processID === server.pid;
    };
    for (let tries = 1; ; tries++) {
      try {
        await database.#lend(undefined, probe);
        return database;
      } catch (error) {
        // It has to see the session as it is, and so runs under the role's statement_timeout, however short.
        if (codeOf(error) === "57014" && tries < 5) continue;
        await database.close();
        throw error;
      }
    }
  }

  /** Whether the pool is Rowcall's alone. */
  get owned(): boolean {
    return this.#traits.owned;
  }

  /** Whether each connection is one server session, which a pooler's are not. */
  get direct(): boolean {
    return this.#traits.direct;
  }

  /** Up to `max` more connections, which no handler can use up or change, and whose every query has a time limit. */
  reserve(name: string, max: number, timeoutMs?: number): Database {
    const { direct } = this;
    const settings = { ...this.#traits.settings, search_path: "pg_catalog, pg_temp" };
    // Scans are discouraged, since a plan that is prepared while the queue is empty is still in use when it is long.
    const forSession = `set statement_timeout = ${timeoutMs ?? 0}; ${pin(
      {
        ...settings,
        default_transaction_isolation: "read committed",
        statement_timeout: timeoutMs,
        idle_session_timeout: 0,
        enable_seqscan: "off",
        jit: "off",
        plan_cache_mode: "force_generic_plan",
      },
      "session",
    )}`;
    const changes = { max, application_name: `rowcall ${name}`, query_timeout: patienceMs(timeoutMs) };
    // Behind a pooler, a session's settings would pass to other clients.
    const pool = copyPool(this.pool, changes, (client) =>
      direct ? client.query(forSession) : timeoutMs && limitEachQuery(client, begin(timeoutMs, settings)),
    );
    return new Database(pool, { owned: true, direct, ready: direct, timeoutMs, settings });
  }

  async borrow(): Promise<Loan> {
    let [broke, discarded] = [undefined as unknown, false];
    const onError = (error: unknown): void => {
      broke ??= error;
    };
    // With a callback, since a connection can break before a promise would hand it over.
    const client = await new Promise<pg.PoolClient>((resolve, reject) => {
      this.pool.connect((error, lent) =>
        lent && !error ? resolve(lent.on("error", onError)) : reject(error),
      );
    }).catch((error) => {
      throw explainConnection(error, configOf(this.pool));
    });
    return {
      client,
      discard() {
        discarded = true;
      },
      explain: (error) => withCause(error, broke),
      release() {
        if (!discarded) client.off("error", onError);
        client.release(discarded);
      },
    };
  }

  /** Lends a connection for the length of one call. */
  async withClient<Result>(
    use: (client: pg.PoolClient, discard: () => void) => Promise<Result>,
  ): Promise<Result> {
    const { client, discard, explain, release } = await this.borrow();
    try {
      return await use(client, discard);
    } catch (error) {
      throw explain(error);
    } finally {
      release();
    }
  }

  rows<Row>(text: string, values?: unknown[], options?: QueryOptions): Promise<Row[]> {
    const { ready, timeoutMs } = this.#traits;
    const send = (sql: Sql): Promise<Row[]> => sql.rows(text, values, options);
    return ready && (options?.timeoutMs ?? timeoutMs) === timeoutMs
      ? this.#lend(timeoutMs, send, true)
      : this.transaction(send, options);
  }

  /** It is read committed: the SQL functions rely on each statement seeing what was committed before it took its lock. */
  transaction<Result>(
    use: (sql: Sql) => Promise<Result>,
    { timeoutMs = this.#traits.timeoutMs, rollBack = false }: { timeoutMs?: number; rollBack?: boolean } = {},
  ): Promise<Result> {
    return this.#lend(timeoutMs, async (sql) => {
      await sql.rows(begin(timeoutMs, this.#traits.settings));
      const result = await use(sql);
      await sql.rows(rollBack ? "rollback" : "commit");
      return result;
    });
  }

  #lend<Result>(
    timeoutMs: number | undefined,
    use: (sql: Sql, client: pg.PoolClient) => Promise<Result>,
    isOneQuery = false,
  ): Promise<Result> {
    return this.withClient(async (client, discard) => {
      const rows = async <Row>(text: string, values?: unknown[], options?: QueryOptions): Promise<Row[]> => {
        const name = this.direct ? options?.name : undefined;
        const query = { text, values, name, rowMode: options?.rowMode, types: OWN_TYPES };
        const result = await client.query({
          ...query,
          query_timeout: patienceMs(timeoutMs),
        } as pg.QueryConfig);
        return result.rows ?? [];
      };
      try {
        return await use({ rows }, client);
      } catch (error) {
        // Closing the connection also ends its transaction.
        if (!isOneQuery || codeOf(error) !== LOCK_TIMEOUT) discard();
        throw explainQuery(error);
      }
    });
  }

  async close(): Promise<void> {
    if (this.#traits.owned) await this.pool.end();
    else this.pool.off("error", ignore);
  }
}

/** Opens the database for the length of one call. */
export async function withDatabase<Result>(
  config: CoreConfig,
  use: (database: Database) => Promise<Result>,
  options?: { lockMs?: number },
): Promise<Result> {
  const database = await Database.open(config, options);
  try {
    return await use(database);
  } finally {
    await database.close();
  }
}
