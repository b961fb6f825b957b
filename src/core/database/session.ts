import pg from "pg";
import { greetingOf } from "./pools.ts";

/** How a pool's sessions begin. */
export interface Baseline {
  role: string;
  /** Those that a pooler has set, such as the client's encoding. */
  settings: [name: string, value: string][];
}

/** Puts a connection that a handler has used back as it was, however the handler changed it. */
export class Sessions {
  /** Makes the rest of a transaction run as Rowcall's role. */
  readonly ownRole: string;
  readonly #pool: pg.Pool;
  readonly #reset: string;

  constructor(pool: pg.Pool, { role, settings }: Baseline) {
    const [name, text] = [pg.escapeIdentifier, pg.escapeLiteral];
    const restored = settings.map(
      ([name, value]) => `pg_catalog.set_config(${text(name)}, ${text(value)}, false)`,
    );
    this.ownRole = `set local role ${name(role)}`;
    this.#pool = pool;
    // This is `discard all`, less the statements that pg has prepared and still counts on.
    this.#reset = `set session authorization default; set role ${name(role)}; close all; unlisten *; discard temp; discard sequences;
      select pg_catalog.pg_advisory_unlock_all(), (select 1 from pg_catalog.pg_prepared_statements where from_sql limit 1) as prepared;
      reset all${restored.length > 0 ? `; select ${restored}` : ""}`;
  }

  /**
   * Runs the statements that end a transaction, and resets the session. They go as one message, so that a pooler
   * lends the session to no one in between. It calls `discard` if the session cannot be made as new.
   */
  async end(client: pg.ClientBase, statements: string, discard: () => void, waitMs?: number): Promise<void> {
    const query = { text: `${statements}; ${this.#reset}`, query_timeout: waitMs };
    const results = (await client.query(query)) as unknown as pg.QueryResult[];
    if (results.some(({ rows }) => rows[0]?.prepared)) return discard();
    try {
      for (const greeting of greetingOf(this.#pool))
        await client.query({ ...greeting, ...{ query_timeout: 20_000 } });
    } catch {
      discard();
    }
  }
}
