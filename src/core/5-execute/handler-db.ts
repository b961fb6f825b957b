import pg from "pg";
import { codeOf, ignore, RowcallError } from "../common/errors.ts";
import type { HandlerContext } from "../context.ts";
import { patienceMs } from "../database/pools.ts";
import type { Queryable } from "../handler/define.ts";
import { PermanentError } from "../handler/outcomes.ts";
import type { Call } from "./call.ts";

/** The handler did not run, or its transaction was rolled back through no fault of its own. It uses no attempt. */
export class NotStarted extends Error {}

export const leaseLost = (): RowcallError =>
  new RowcallError("lease_lost", "This worker lost its lease, so another may have taken the event over.");

type Send = (query: string | pg.QueryConfig, values?: unknown[]) => Promise<pg.QueryResult>;

const TRANSACTION_CONTROL =
  /^(?:\s|--.*\n|\/\*.*?\*\/)*(begin|start\s+transaction|commit|end|abort|rollback(?!\s+(?:work\s+|transaction\s+)?to\b)|prepare\s+transaction)\b/i;

const textOf = (query: string | pg.QueryConfig): string =>
  (typeof query === "string" ? query : query?.text) ?? "";
const isFromServer = (error: unknown): boolean => error instanceof Error && "severity" in error;

const COMMIT_MS = 60_000;
const BEGIN_TRIES = 3;

/** One transaction on a connection from the handlers' pool. Nothing that it does to the session outlasts it. */
interface Transaction {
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
async function transact<Result>(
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

function guarded(call: Call, advice: string, send: Send): Queryable {
  const query: Send = async (query, values) => {
    if (call.ended) {
      throw new RowcallError(
        "handler_ended",
        "ctx.db was used after its handler had returned or timed out. Await every query, and stop when ctx.signal aborts.",
      );
    }
    const control = TRANSACTION_CONTROL.exec(textOf(query))?.[1];
    if (control) throw new RowcallError("transaction_control", `ctx.db cannot run "${control}". ${advice}`);
    return send(query, values);
  };
  return { query } as Queryable;
}

/**
 * The `db` of a handler without `transaction`: each query commits by itself. None can land after another
 * worker has taken the event over: either the lease is seen to have lapsed, or the session already bears the
 * name by which that worker ends it.
 */
export function autocommitDb(
  context: HandlerContext,
  call: Call,
  cause: string,
  leaseHolds: () => boolean,
): Queryable {
  // The transaction is Rowcall's, and is idle only while the process is busy.
  const marks = { begin: "begin; set local idle_in_transaction_session_timeout = 0", cause };
  const send = async (
    { client, commit, rollBack }: Transaction,
    ...query: Parameters<Send>
  ): ReturnType<Send> => {
    let cancel = ignore;
    const cancelled = new Promise<never>((_, reject) => {
      cancel = () => call.timedOut && reject(call.signal.reason);
    });
    call.signal.addEventListener("abort", cancel);
    try {
      if (call.timedOut) throw call.signal.reason;
      if (!leaseHolds()) throw leaseLost();
      const result = await Promise.race([client.query(...query), cancelled]);
      await commit("commit");
      return result;
    } catch (error) {
      await rollBack(error);
      // These are the statements, such as VACUUM, that refuse to run inside a transaction.
      if (codeOf(error) !== "25001" && codeOf(error) !== "2D000") throw error;
      return await client.query(...query).finally(() => rollBack(error));
    } finally {
      call.signal.removeEventListener("abort", cancel);
    }
  };
  return guarded(call, "Give the handler `transaction: true` instead.", (...query) =>
    transact(context, call, marks, (transaction) => send(transaction, ...query)).catch((error) => {
      // The handler has started, so for it this is an error like any other.
      throw error instanceof NotStarted ? error.cause : error;
    }),
  );
}

/** Whether Rowcall's own statement at the end of a transaction was kept waiting. */
const heldUpCompletion = (error: unknown): boolean =>
  ["57014", "55P03", "40P01"].includes(codeOf(error) ?? "") &&
  (error as pg.DatabaseError).where?.includes("progress(bigint") === true;

/** Runs `work` in a transaction that commits only if the `completion` statement succeeds at its end. */
export function inTransaction(
  context: HandlerContext,
  call: Call,
  { cause, completion }: { cause: string; completion: string },
  work: (db: Queryable) => Promise<void>,
): Promise<void> {
  const begin = context.handler.builtIn.readCommitted ? "begin isolation level read committed" : "begin";
  return transact(context, call, { begin, cause }, async ({ client, ownRole, commit, rollBack }) => {
    let queue: Promise<unknown> = Promise.resolve();
    let firstError: unknown;
    let committed: Error | undefined;
    const db = guarded(call, "The handler is already in a transaction; use a savepoint.", (query, values) => {
      const result = queue.then(async () => {
        if (committed) throw committed;
        const answer = await client.query(query, values);
        if (Array.isArray(answer) && answer.some(({ command }) => command === "COMMIT")) {
          committed = new PermanentError(
            "The handler committed its own transaction, so a retry would repeat its writes. Take the COMMIT out.",
          );
        }
        return answer;
      });
      queue = result.catch((error) => {
        if (codeOf(error) !== "25P02") firstError = error;
      });
      return result;
    });
    try {
      await work(db);
      await queue;
      if (committed) throw committed;
      // Deferred checks run as whatever role the handler has taken, and then the completion as Rowcall's.
      await commit(
        `set local statement_timeout = ${COMMIT_MS}; set constraints all immediate; ${ownRole};
         set local lock_timeout = 0; ${completion}; commit`,
        patienceMs(COMMIT_MS),
      );
    } catch (error) {
      if (!call.timedOut) await queue;
      await rollBack(error);
      if (heldUpCompletion(error))
        throw new NotStarted("the event could not be marked as done", { cause: error });
      // A handler that catches a failed query and carries on has still lost its transaction.
      throw committed ?? (codeOf(error) === "25P02" ? (firstError ?? error) : error);
    }
  });
}
