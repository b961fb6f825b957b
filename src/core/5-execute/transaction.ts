import pg from "pg";
import { ignore, RowcallError } from "../common/errors.ts";
import type { HandlerContext } from "../context.ts";
import type { Call } from "./call.ts";

/** The handler did not run, or its transaction was rolled back through no fault of its own. It uses no attempt. */
export class NotStarted extends Error {}

const BEGIN_TRIES = 3;

const isFromServer = (error: unknown): boolean => error instanceof Error && "severity" in error;

/** One transaction on a connection from the handlers' pool. Nothing that it does to the session outlasts it. */
export interface Transaction {
  client: pg.PoolClient;
  ownRole: string;
  /** Runs statements that end in a commit. */
  commit(statements: string, waitMs?: number): Promise<void>;
  /** Rolls back after `error`, or ends the session if a statement may still be running. */
  rollBack(error: unknown): Promise<void>;
}

let sessions = 0;

/**
 * Lends `use` a transaction, whose writes have `cause`. Its session's name lets a worker that takes over from a
 * frozen one end it. Throws NotStarted if it cannot begin.
 */
export async function transact<Result>(
  context: HandlerContext,
  call: Call,
  { begin, cause }: { begin: string; cause: string },
  use: (transaction: Transaction) => Promise<Result>,
): Promise<Result> {
  const { database, sql, handler, registration, workerId, health } = context;
  let begun = false;
  const run = async (client: pg.PoolClient, discard: () => void): Promise<Result> => {
    const name = `rowcall handler ${registration.id}.${++sessions} ${workerId}`;
    const text = `${begin}; set local rowcall.cause = ${pg.escapeLiteral(cause)}; set local application_name = '${name}'`;
    const session = await context.sessions.begin(client, text).catch((error) => {
      discard();
      throw error;
    });
    begun = true;
    const end = async (statements: string, waitMs?: number): Promise<void> => {
      if (!(await session.end(statements, waitMs))) discard();
    };
    // Closing a connection does not stop the statement that it is running, nor free that statement's locks.
    const abandon = async (): Promise<void> => {
      discard();
      await sql
        .rows(
          "select pg_terminate_backend(pid) from pg_stat_activity where application_name = $1 and state = 'active'",
          [name],
        )
        .catch(ignore);
    };
    const rollBack = (error: unknown): Promise<void> =>
      call.timedOut || !(handler.transaction || isFromServer(error))
        ? abandon()
        : end("rollback", 5000).catch(abandon);
    return use({ client, ownRole: session.ownRole, commit: end, rollBack });
  };
  // Waiting behind other calls is part of being slow. Waiting for the pool after that is not.
  const borrow = (): Promise<Result> => {
    const wait = Object.assign(health.begin(), { error: "no connection in the pool has come free" });
    return database
      .withClient((client, discard) => {
        health.end(wait);
        return run(client, discard);
      })
      .finally(() => health.end(wait));
  };
  for (let tries = 1; ; tries++) {
    try {
      return await database.forHandlers.run(handler.name, borrow);
    } catch (cause) {
      if (begun) throw cause;
      // The server may have just closed an idle connection. A failure to connect is Rowcall's own error.
      if (tries === BEGIN_TRIES || cause instanceof RowcallError)
        throw new NotStarted("the handler's transaction could not begin", { cause });
    }
  }
}
