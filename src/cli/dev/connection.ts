import pg from "pg";
import { ignore, messageOf } from "../../core/common/errors.ts";
import { type Database, withDatabase } from "../../core/database/database.ts";
import { configOf, makePool } from "../../core/database/pools.ts";
import type { Config } from "../../project/config.ts";

const AS_TEXT = { getTypeParser: () => (text: string) => text } as pg.CustomTypesConfig;

/** `user@host:port/name`, without connecting. Undefined if the URL cannot be read, which connecting will explain. */
export function databaseLabel(config: Config): string | undefined {
  try {
    const { user, host, port, database } = new pg.Client(configOf(config.pool ?? makePool(config)));
    return `${user}@${host.includes(":") ? `[${host}]` : host}:${port}/${database}`;
  } catch {
    return undefined;
  }
}

/** What Postgres said about the user's own SQL. */
export function explainSql(error: unknown): string {
  const { detail, hint } = error as Partial<pg.DatabaseError>;
  return [messageOf(error), detail, hint].filter(Boolean).join("\n");
}

/** One session for the user's own SQL, with the database's settings rather than Rowcall's. */
export class Connection {
  readonly client: pg.PoolClient;
  /** Whether `standard_conforming_strings` is off, which changes where a string ends. */
  backslashEscapes = false;
  transaction: "none" | "open" | "failed" = "none";
  /** Why it broke, if it has. */
  lost: unknown;
  running = false;
  readonly #database: Database;

  private constructor(database: Database, client: pg.PoolClient) {
    this.#database = database;
    this.client = client.on("error", (error) => {
      this.lost ??= error;
    });
    client.connection.on("readyForQuery", ({ status }) => {
      this.transaction = status === "I" ? "none" : status === "T" ? "open" : "failed";
    });
    client.connection.on("parameterStatus", ({ parameterName, parameterValue }) => {
      if (parameterName === "standard_conforming_strings") this.backslashEscapes = parameterValue === "off";
    });
  }

  /** Closes it after `use`, which rolls back what is not committed. `stopped` cancels the running statement. */
  static with<Result>(
    config: Config,
    stopped: AbortSignal,
    use: (connection: Connection) => Promise<Result>,
  ): Promise<Result> {
    return withDatabase(config, (database) =>
      database.withClient(async (client, discard) => {
        discard();
        const connection = new Connection(database, client);
        const { rows } = await connection.run("show standard_conforming_strings");
        connection.backslashEscapes = rows[0]?.[0] === "off";
        const cancel = (): void => connection.cancel();
        stopped.addEventListener("abort", cancel);
        return use(connection).finally(() => stopped.removeEventListener("abort", cancel));
      }),
    );
  }

  /** Runs one statement. Its values come back as Postgres writes them. */
  async run(text: string, values?: unknown[]): Promise<pg.QueryArrayResult<(string | null)[]>> {
    this.running = true;
    try {
      return await this.client.query({ text, values, rowMode: "array", types: AS_TEXT });
    } catch (error) {
      // An error comes before the news of what became of the transaction, or of the connection.
      await this.client.query("").catch(() => {
        this.lost = error;
      });
      throw error;
    } finally {
      this.running = false;
    }
  }

  cancel(): void {
    if (!this.running) return;
    // Behind a pooler the process id is made up, and could be that of someone else's session.
    if (!this.#database.direct) return void this.client.end().catch(ignore);
    const { processID } = this.client as pg.PoolClient & { processID: number };
    void this.#database.rows("select pg_cancel_backend($1)", [processID]).catch(ignore);
  }
}
