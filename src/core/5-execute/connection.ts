import type pg from "pg";
import { codeOf, ignore, RowcallError } from "../common/errors.ts";
import type { HandlerContext } from "../context.ts";
import { type Loan, literal } from "../database/database.ts";
import type { Opening, Session } from "../database/session.ts";

/** The handler did not run, or its transaction was rolled back through no fault of its own. It uses no attempt. */
export class NotStarted extends Error {}

const OPEN_TRIES = 3;
const ROLLBACK_MS = 5000;

let sessions = 0;

function openingOf({ handler }: HandlerContext, cause: string, name: string): Opening {
  const marks = { "rowcall.cause": cause, application_name: name };
  if (handler.transaction)
    return { begin: handler.builtIn.readCommitted ? "begin isolation level read committed" : "begin", marks };
  // The transaction is Rowcall's, and is idle only while the process is busy.
  return { begin: "begin", marks: { ...marks, idle_in_transaction_session_timeout: "0" } };
}

/** Waiting behind other calls is part of being slow. Waiting for the pool after that is not. */
async function borrow({ database, handler, health }: HandlerContext): Promise<Loan> {
  await database.forHandlers.acquire(handler.name);
  const wait = Object.assign(health.begin(), { error: "no connection in the pool has come free" });
  try {
    return await database.borrow();
  } catch (error) {
    database.forHandlers.release(handler.name);
    throw error;
  } finally {
    health.end(wait);
  }
}

/**
 * A connection that a handler has, in a transaction whose writes have `cause`. Nothing that it does to the session
 * outlasts that. The session's name lets a worker that takes over from a frozen one end it.
 */
export class Connection {
  readonly cause: string;
  readonly borrowedAt = performance.now();
  readonly #context: HandlerContext;
  readonly #loan: Loan;
  readonly #name: string;
  #session!: Session;
  #reopened = false;
  #spoiled = false;

  private constructor(context: HandlerContext, loan: Loan, cause: string) {
    this.#context = context;
    this.#loan = loan;
    this.cause = cause;
    this.#name = `rowcall handler ${context.registration.id}.${++sessions} ${context.workerId}`;
  }

  /** Throws NotStarted if it cannot. */
  static async open(context: HandlerContext, cause: string): Promise<Connection> {
    for (let tries = 1; ; tries++) {
      let made: Connection | undefined;
      try {
        made = new Connection(context, await borrow(context), cause);
        made.#session = await context.sessions.open(made.client, openingOf(context, cause, made.#name));
        return made;
      } catch (error) {
        if (made) made.#spoiled = true;
        made?.release();
        // The server may have just closed an idle connection. A failure to connect is Rowcall's own error.
        if (tries === OPEN_TRIES || error instanceof RowcallError)
          throw new NotStarted("the handler's transaction could not begin", {
            cause: made?.explain(error) ?? error,
          });
      }
    }
  }

  get client(): pg.PoolClient {
    return this.#loan.client;
  }

  get ownRole(): string {
    return this.#session.ownRole;
  }

  /** Whether it was opened again as it last ended. */
  get reopened(): boolean {
    return this.#reopened && !this.#spoiled;
  }

  /** Runs the statements that end the transaction. See Session for the options. */
  async end(statements: string, options: Parameters<Session["end"]>[1]): Promise<void> {
    this.#reopened = false;
    if (await this.#session.end(statements, options)) this.#reopened = options.again === true;
    else this.#spoiled = true;
  }

  async rollBack(): Promise<void> {
    const statements = `rollback; set session authorization default; ${this.ownRole}`;
    await this.end(statements, { waitMs: ROLLBACK_MS }).catch(() => this.abandon());
  }

  /** For when a statement may still be running. Closing its connection would not stop it, nor free its locks. */
  async abandon(): Promise<void> {
    await this.#terminate().catch(ignore);
  }

  /** For when that statement may commit. This goes on trying through an outage, unless it is not allowed to. */
  async terminate(): Promise<void> {
    await this.#context.health.persist(this.#terminate, (error) => codeOf(error) === "42501").catch(ignore);
  }

  readonly #terminate = (): Promise<unknown> => {
    this.#spoiled = true;
    return this.#context.sql.rows(
      "select pg_terminate_backend(pid) from pg_stat_activity where application_name = $1",
      [this.#name],
    );
  };

  /** Names the session until it next ends, for a statement outside a transaction. A pooler may send that elsewhere. */
  async keepName(): Promise<void> {
    if (this.#context.database.direct)
      await this.client.query(`set application_name = ${literal(this.#name)}`);
  }

  explain(error: unknown): unknown {
    return this.#loan.explain(error);
  }

  release(): void {
    if (this.#spoiled) this.#loan.discard();
    this.#loan.release();
    this.#context.database.forHandlers.release(this.#context.handler.name);
  }
}
