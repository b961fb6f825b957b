import type pg from "pg";
import type { CoreConfig } from "../common/config.ts";
import { ignore, RowcallError } from "../common/errors.ts";
import { ConnectionLimit } from "./connection-limit.ts";
import { explainConnection, explainQuery } from "./explain.ts";
import { begin, configOf, copyPool, limitEachQuery, makePool, OWN_TYPES, patienceMs } from "./pools.ts";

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

interface Traits {
  /** Whether the pool is Rowcall's to end. */
  owned: boolean;
  direct: boolean;
  /** Whether its sessions are read committed and have `timeoutMs`, so that a query needs no transaction to set them. */
  ready: boolean;
  /** The limit of a query that names none. */
  timeoutMs?: number;
}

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

  static async open(config: CoreConfig): Promise<Database> {
    const traits = { owned: !config.pool, direct: false, ready: true };
    const database = new Database(config.pool ?? makePool(config), traits);
    try {
      await database.#lend(undefined, async (sql, client) => {
        const [server] = await sql.rows<{ version: number; isolation: string; pid: number }>(
          `select current_setting('server_version_num')::int as version,
             current_setting('transaction_isolation') as isolation, pg_backend_pid() as pid`,
        );
        if (!server || server.version < 140000) {
          throw new RowcallError("old_postgres", "Rowcall needs Postgres 14 or later. Upgrade the server.");
        }
        traits.ready = server.isolation === "read committed";
        // A pooler greets its clients with a process id of its own making.
        traits.direct = "processID" in client && client.processID === server.pid;
      });
      return database;
    } catch (error) {
      await database.close();
      throw error;
    }
  }

  /** Whether each connection is one server session, which a pooler's are not. */
  get direct(): boolean {
    return this.#traits.direct;
  }

  /** Up to `max` more connections, which no handler can use up or change, and whose every query has a time limit. */
  reserve(name: string, max: number, timeoutMs?: number): Database {
    const { direct } = this;
    // Behind a pooler, a session's settings would pass to other clients. Scans are discouraged, since a plan that is
    // prepared while the queue is empty is still in use when it is long.
    const settings = `set default_transaction_isolation = 'read committed'; set statement_timeout = ${timeoutMs ?? "default"};
      set enable_seqscan = off; set jit = off`;
    const changes = { max, application_name: `rowcall ${name}`, query_timeout: patienceMs(timeoutMs) };
    const pool = copyPool(this.pool, changes, (client) =>
      direct ? client.query(settings) : timeoutMs && limitEachQuery(client, timeoutMs),
    );
    return new Database(pool, { owned: true, direct, ready: direct, timeoutMs });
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
      throw explainConnection(error, configOf(this.pool));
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
    const { ready, timeoutMs } = this.#traits;
    const send = (sql: Sql): Promise<Row[]> => sql.rows(text, values, options);
    return ready && (options?.timeoutMs ?? timeoutMs) === timeoutMs
      ? this.#lend(timeoutMs, send)
      : this.transaction(send, options);
  }

  /** It is read committed: the SQL functions rely on each statement seeing what was committed before it took its lock. */
  transaction<Result>(
    use: (sql: Sql) => Promise<Result>,
    { timeoutMs = this.#traits.timeoutMs, rollBack = false }: { timeoutMs?: number; rollBack?: boolean } = {},
  ): Promise<Result> {
    return this.#lend(timeoutMs, async (sql) => {
      await sql.rows(begin(timeoutMs));
      const result = await use(sql);
      await sql.rows(rollBack ? "rollback" : "commit");
      return result;
    });
  }

  #lend<Result>(
    timeoutMs: number | undefined,
    use: (sql: Sql, client: pg.PoolClient) => Promise<Result>,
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
        discard();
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
): Promise<Result> {
  const database = await Database.open(config);
  try {
    return await use(database);
  } finally {
    await database.close();
  }
}
