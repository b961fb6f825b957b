import type pg from "pg";
import { codeOf, ignore, RowcallError } from "../common/errors.ts";
import type { HandlerContext } from "../context.ts";
import { LOCK_TIMEOUT } from "../database/explain.ts";
import { patienceMs } from "../database/pools.ts";
import type { Queryable } from "../handler/define.ts";
import { PermanentError } from "../handler/outcomes.ts";
import type { Call } from "./call.ts";
import { noteQuery } from "./steps.ts";
import { NotStarted, type Transaction, transact } from "./transaction.ts";

export const leaseLost = (): RowcallError =>
  new RowcallError("lease_lost", "This worker lost its lease, so another may have taken the event over.");

type Send = (query: string | pg.QueryConfig, values?: unknown[]) => Promise<pg.QueryResult>;

const TRANSACTION_CONTROL =
  /^(?:\s|--.*\n|\/\*.*?\*\/)*(begin|start\s+transaction|commit|end|abort|rollback(?!\s+(?:work\s+|transaction\s+)?to\b)|prepare\s+transaction)\b/i;

const textOf = (query: string | pg.QueryConfig): string =>
  (typeof query === "string" ? query : query?.text) ?? "";

const COMMIT_MS = 60_000;

/** An error from Postgres is made when its answer comes, by when the line that sent the query is off the stack. */
function withFramesOf(caller: Error, error: unknown): unknown {
  if (error instanceof Error && "severity" in error)
    error.stack = `${error.name}: ${error.message}${caller.stack?.replace(/^.*/, "") ?? ""}`;
  return error;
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
    const caller = new Error();
    return send(query, values).catch((error) => {
      throw withFramesOf(caller, error);
    });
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
  ["57014", LOCK_TIMEOUT, "40P01"].includes(codeOf(error) ?? "") &&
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
      noteQuery();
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
