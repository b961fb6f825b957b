import type pg from "pg";
import { codeOf, RowcallError } from "../common/errors.ts";
import { LOCK_TIMEOUT } from "../database/explain.ts";
import { patienceMs } from "../database/pools.ts";
import type { Queryable } from "../handler/define.ts";
import { PermanentError } from "../handler/outcomes.ts";
import type { Call } from "./call.ts";
import type { Chain } from "./chain.ts";
import { type Connection, NotStarted } from "./connection.ts";
import { noteQuery } from "./steps.ts";

export const leaseLost = (): RowcallError =>
  new RowcallError("lease_lost", "This worker lost its lease, so another may have taken the event over.");

type Send = (query: string | pg.QueryConfig, values?: unknown[]) => Promise<pg.QueryResult>;

const TRANSACTION_CONTROL =
  /^(?:\s|--.*\n|\/\*.*?\*\/)*(begin|start\s+transaction|commit|end|abort|rollback(?!\s+(?:work\s+|transaction\s+)?to\b)|prepare\s+transaction)\b/i;

const textOf = (query: string | pg.QueryConfig): string =>
  (typeof query === "string" ? query : query?.text) ?? "";

const COMMIT_MS = 60_000;

const isFromServer = (error: unknown): error is Error => error instanceof Error && "severity" in error;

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
    try {
      return await send(query, values);
    } catch (error) {
      // From here, the stack shows the handler's line that awaits the query.
      if (isFromServer(error)) Error.captureStackTrace(error);
      throw error;
    }
  };
  return { query } as Queryable;
}

type Query = Parameters<Send>;

/** Runs a query that commits by itself. Where the client pipelines, the reset goes out in the same packet. */
async function sendAlone(connection: Connection, call: Call, again: boolean, query: Query): ReturnType<Send> {
  const { client } = connection;
  const reset = (): Promise<void> => connection.commit("", { again }).catch(() => connection.undo());
  const socket = client.pipeline ? client.connection.stream : undefined;
  socket?.cork();
  const answer = connection.query(...query);
  const early = client.pipeline ? reset() : undefined;
  socket?.uncork();

  const tidyUp = async (): Promise<void> => {
    await answer.catch((error) => {
      if (!isFromServer(error)) throw error;
    });
    await (early ?? reset());
    // A later statement in its text has begun a transaction.
    if (client.getTransactionStatus?.() === "T") await connection.end("commit", {});
  };
  try {
    await call.unlessTimedOut(tidyUp());
  } catch (error) {
    await connection.abandon();
    throw error;
  }
  return answer;
}

/** The same behind a pooler, where only a transaction keeps a session. */
async function sendWrapped(
  connection: Connection,
  call: Call,
  again: boolean,
  query: Query,
): ReturnType<Send> {
  try {
    const result = await call.unlessTimedOut(connection.query(...query));
    await connection.end("commit", { again });
    return result;
  } catch (error) {
    const undo = (): Promise<void> => (isFromServer(error) ? connection.undo() : connection.abandon());
    await undo();
    // These are the statements, such as VACUUM, that refuse to run inside a transaction.
    if (codeOf(error) !== "25001" && codeOf(error) !== "2D000") throw error;
    return await connection.query(...query).finally(undo);
  }
}

/**
 * The `db` of a handler without `transaction`: each query commits by itself. None can land after another
 * worker has taken the event over: either the lease is seen to have lapsed, or the session already bears the
 * name by which that worker ends it.
 */
export function autocommitDb(chain: Chain, call: Call, cause: string, leaseHolds: () => boolean): Queryable {
  return guarded(call, "Give the handler `transaction: true` instead.", async (...query) => {
    let connection: Connection | undefined;
    try {
      connection = await chain.take(cause);
      if (call.timedOut || !leaseHolds()) {
        await connection.undo();
        throw call.timedOut ? call.signal.reason : leaseLost();
      }
      const send = connection.inTransaction ? sendWrapped : sendAlone;
      return await send(connection, call, chain.goesOn(connection), query);
    } catch (error) {
      // The handler has started, so for it this is an error like any other.
      throw error instanceof NotStarted ? error.cause : connection?.explain(error);
    } finally {
      if (connection) chain.giveBack(connection);
    }
  });
}

/** Whether Rowcall's own statement at the end of a transaction was kept waiting. */
const heldUpCompletion = (error: unknown): boolean =>
  ["57014", LOCK_TIMEOUT, "40P01"].includes(codeOf(error) ?? "") &&
  (error as pg.DatabaseError).where?.includes("complete(bigint") === true;

/** Runs `work` in a transaction that commits only if the `completion` statement succeeds at its end. */
export async function inTransaction(
  chain: Chain,
  call: Call,
  { cause, completion }: { cause: string; completion: string },
  work: (db: Queryable) => Promise<void>,
): Promise<void> {
  const connection = await chain.take(cause);
  let queue: Promise<unknown> = Promise.resolve();
  let firstError: unknown;
  let committed: Error | undefined;
  const db = guarded(call, "The handler is already in a transaction; use a savepoint.", (query, values) => {
    noteQuery();
    const result = queue.then(async () => {
      if (committed) throw committed;
      const answer = await connection.query(query, values);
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
    await connection.commit(
      `set local statement_timeout = ${COMMIT_MS}; set constraints all immediate; ${connection.ownRole}; ${completion}; commit`,
      { again: chain.goesOn(connection), waitMs: patienceMs(COMMIT_MS) },
    );
  } catch (error) {
    if (!call.timedOut) await queue;
    await (call.timedOut ? connection.abandon() : connection.undo());
    if (heldUpCompletion(error))
      throw new NotStarted("the event could not be marked as done", { cause: error });
    // A handler that catches a failed query and carries on has still lost its transaction.
    throw connection.explain(committed ?? (codeOf(error) === "25P02" ? (firstError ?? error) : error));
  } finally {
    chain.giveBack(connection);
  }
}
