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

/** An error from Postgres is made when its answer comes, by when the line that sent the query is off the stack. */
function addFrames(error: Error, caller: Error | undefined): void {
  if (caller) error.stack = `${error.name}: ${error.message}${caller.stack?.replace(/^.*/, "") ?? ""}`;
  else Error.captureStackTrace(error);
}

function guarded(chain: Chain, call: Call, advice: string, send: Send): Queryable {
  const query: Send = async (query, values) => {
    if (call.ended) {
      throw new RowcallError(
        "handler_ended",
        "ctx.db was used after its handler had returned or timed out. Await every query, and stop when ctx.signal aborts.",
      );
    }
    const control = TRANSACTION_CONTROL.exec(textOf(query))?.[1];
    if (control) throw new RowcallError("transaction_control", `ctx.db cannot run "${control}". ${advice}`);
    // This is too slow for a backlog's first attempts, whose stacks show only the functions that await the query.
    const hurried = (chain.isGoing || call.events.length > 1) && call.events[0]?.attempt === 1;
    const caller = hurried ? undefined : new Error();
    try {
      return await send(query, values);
    } catch (error) {
      if (isFromServer(error)) addFrames(error, caller);
      throw error;
    }
  };
  return { query } as Queryable;
}

/**
 * The `db` of a handler without `transaction`: each query commits by itself. None can land after another
 * worker has taken the event over: either the lease is seen to have lapsed, or the session already bears the
 * name by which that worker ends it.
 *
 * Each still has a transaction, whose commit is sent only once it has answered. Left to commit on the server, a
 * query whose connection was cut could land after its retry, and after later events of its key. For the same
 * reason, a session that is given up on is terminated before its job goes on.
 */
export function autocommitDb(chain: Chain, call: Call, cause: string, leaseHolds: () => boolean): Queryable {
  return guarded(chain, call, "Give the handler `transaction: true` instead.", async (query, values) => {
    let connection: Connection;
    try {
      connection = await chain.take(cause);
    } catch (error) {
      // The handler has started, so for it this is an error like any other.
      throw (error as NotStarted).cause;
    }
    const { client, ownRole } = connection;
    let terminating: Promise<void> | undefined;
    const terminate = (): void => {
      terminating ??= connection.terminate();
      call.terminated = Promise.all([call.terminated, terminating]);
    };
    const send = (): Promise<pg.QueryResult> => {
      if (call.timedOut) throw call.signal.reason;
      if (!leaseHolds()) throw leaseLost();
      return call.unlessTimedOut(client.query(query, values), terminate);
    };
    const undo = async (error: unknown): Promise<void> =>
      isFromServer(error) ? connection.rollBack() : terminate();
    try {
      const result = await send();
      const again = chain.goesOn(connection);
      // A deferred check can keep the commit waiting.
      await call.unlessTimedOut(
        connection.end(`commit; set session authorization default; ${ownRole}`, { again }),
        terminate,
      );
      return result;
    } catch (error) {
      await undo(error);
      // These are the statements, such as VACUUM, that refuse to run inside a transaction.
      if (codeOf(error) !== "25001" && codeOf(error) !== "2D000") throw connection.explain(error);
      try {
        await connection.keepName();
        const result = await send();
        await connection.rollBack();
        return result;
      } catch (again) {
        await undo(again);
        throw connection.explain(again);
      }
    } finally {
      chain.giveBack(connection);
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
  const db = guarded(
    chain,
    call,
    "The handler is already in a transaction; use a savepoint.",
    (query, values) => {
      noteQuery();
      const result = queue.then(async () => {
        if (committed) throw committed;
        const answer = await connection.client.query(query, values);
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
    },
  );
  try {
    await work(db);
    await queue;
    if (committed) throw committed;
    // Deferred checks run as whatever role the handler has taken, and then the completion as Rowcall's.
    await connection.end(
      `set local statement_timeout = ${COMMIT_MS}; set constraints all immediate; ${connection.ownRole}; ${completion}; commit`,
      { again: chain.goesOn(connection), waitMs: patienceMs(COMMIT_MS) },
    );
  } catch (error) {
    if (!call.timedOut) await queue;
    await (call.timedOut ? connection.abandon() : connection.rollBack());
    if (heldUpCompletion(error))
      throw new NotStarted("the event could not be marked as done", { cause: error });
    // A handler that catches a failed query and carries on has still lost its transaction.
    throw connection.explain(committed ?? (codeOf(error) === "25P02" ? (firstError ?? error) : error));
  } finally {
    chain.giveBack(connection);
  }
}
