import pg from "pg";
import type { Database } from "./database.ts";
import { greetingOf, OWN_TYPES } from "./pools.ts";

/** What someone else had set on a session when a handler was lent it. */
interface Found {
  role: string;
  settings: [name: string, value: string][];
  /** Whether it had statements made with PREPARE, which cannot be put back. */
  prepared: boolean;
}

/** How a handler is lent a session. */
export interface Opening {
  /** The statement that begins its transaction. */
  begin: string;
  /** The settings that the transaction has. */
  marks: Record<string, string>;
}

/** A session that a handler may use. */
export interface Session {
  /** Takes Rowcall's role again. Another that the handler has taken may not be able to reset the session. */
  ownRole: string;
  /**
   * Runs the statements that end its transaction, and puts the session back as it was. They go as one
   * message, so that a pooler lends the session to no one in between. With `again`, that message also opens it once
   * more. Resolves to false if the connection must not be used again.
   */
  end(statements: string, options: { again?: boolean; waitMs?: number }): Promise<boolean>;
}

/** Reading the settings takes most of a millisecond, so behind a pooler what a server had is kept for this long. */
const REMEMBER_MS = 1000;
const WAIT_MS = 20_000;

const look = (knownPids: Iterable<number>): string => `select pg_catalog.pg_backend_pid() as pid, (
  select pg_catalog.json_build_object('role', pg_catalog.current_setting('role'), 'settings', array(
    select array[name, pg_catalog.current_setting(name)] from pg_catalog.pg_settings
    where source = 'session' and name !~ '^transaction_(isolation|read_only|deferrable)$'),
    'prepared', exists (select from pg_catalog.pg_prepared_statements where from_sql))
  where pg_catalog.pg_backend_pid() <> all ('{${[...knownPids]}}'::int[])) as found`;

function resetTo(found: Found | undefined): string {
  if (!found) return "call rowcall.reset_session()";
  const restored = found.settings.map(
    (pair) => `pg_catalog.set_config(${pair.map(pg.escapeLiteral)}, false)`,
  );
  return `call rowcall.reset_session(); set role ${pg.escapeIdentifier(found.role)}${
    restored.length > 0 ? `; select ${restored}` : ""
  }`;
}

const openingText = ({ begin, marks }: Opening): string =>
  [
    begin,
    ...Object.entries(marks).map(([name, value]) => `set local ${name} = ${pg.escapeLiteral(value)}`),
  ].join("; ");

/**
 * Keeps whatever a handler does to its session from outlasting its transaction. Postgres cannot list custom
 * settings, so all are reset. What the application or a pooler had set is then set again.
 */
export class Sessions {
  readonly #database: Database;
  readonly #byPid = new Map<number, Found>();
  #forgetAt = 0;
  /** For a pool that the application shares: how often each client has been lent since it was last looked at. */
  readonly #byClient = new WeakMap<pg.ClientBase, { found: Found; loans: number }>();

  constructor(database: Database) {
    this.#database = database;
    if (!database.owned) database.pool.on("acquire", this.#onLoan);
  }

  async open(client: pg.ClientBase, opening: Opening): Promise<Session> {
    const send = (text: string, waitMs?: number): Promise<pg.QueryResult[]> =>
      client.query({ text, types: OWN_TYPES, query_timeout: waitMs } as pg.QueryConfig) as never;
    const open = openingText(opening);
    const found = await this.#beginAndLook(client, (text) => send(text + open, WAIT_MS));
    const reset = resetTo(found);
    // The reset must not be part of the next transaction, whose isolation level can be set only before any query.
    const reopen = `begin; ${reset}; commit; ${open}`;
    return {
      ownRole: `set role ${found ? pg.escapeIdentifier(found.role) : "to default"}`,
      end: async (statements, { again, waitMs }) => {
        const text = `${statements}; ${again ? reopen : reset}`;
        // pg takes far longer over an object than over a string.
        await (waitMs ? send(text, waitMs) : client.query(text));
        return !found?.prepared && this.#greet(client);
      },
    };
  }

  close(): void {
    this.#database.pool.off("acquire", this.#onLoan);
  }

  readonly #onLoan = (client: pg.ClientBase): void => {
    const known = this.#byClient.get(client);
    if (known) known.loans++;
  };

  async #beginAndLook(
    client: pg.ClientBase,
    beginAfter: (text: string) => Promise<pg.QueryResult[]>,
  ): Promise<Found | undefined> {
    const { direct, owned } = this.#database;
    const known = this.#byClient.get(client);
    if (direct && (owned || known?.loans === 1)) {
      if (known) known.loans = 0;
      await beginAfter("");
      return known?.found;
    }
    if (performance.now() > this.#forgetAt) {
      this.#byPid.clear();
      this.#forgetAt = performance.now() + REMEMBER_MS;
    }
    const remembered = new Map(this.#byPid);
    // In a transaction of its own, since a handler can set its isolation level only before the first query.
    const [, shown, , result] = await beginAfter(
      `begin; show statement_timeout; set local statement_timeout = ${WAIT_MS}; ${look(remembered.keys())}; commit; `,
    );
    const { pid, found = null } = result?.rows[0] ?? {};
    // The look has seen its own limit as one of the session's settings.
    for (const pair of found?.settings ?? [])
      if (pair[0] === "statement_timeout") pair[1] = shown?.rows[0].statement_timeout;
    if (direct) this.#byClient.set(client, { found, loans: 0 });
    else if (found) this.#byPid.set(pid, found);
    return found ?? remembered.get(pid);
  }

  /** Runs again what the application runs on a new connection, which may include custom settings. */
  async #greet(client: pg.ClientBase): Promise<boolean> {
    try {
      for (const query of greetingOf(this.#database.pool))
        await client.query({ ...query, query_timeout: WAIT_MS } as pg.QueryConfig);
      return true;
    } catch {
      return false;
    }
  }
}
