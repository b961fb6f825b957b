import pg from "pg";
import { type Database, ignore } from "../database/database.ts";
import { codeOf, RowcallError } from "../errors.ts";
import type { Queryable } from "../handler/define.ts";
import type { Call } from "./call.ts";

/** What a handler's transactions are marked with. */
export interface Marks {
  /** Lets a worker that takes over from a frozen one end them. */
  workerId: string;
  /** Becomes the `cause` of any event that they write. */
  cause: string;
  readCommitted?: boolean;
}

/** The handler did not run, since its transaction could not begin. */
export class NotStarted extends Error {}

export const leaseLost = (): RowcallError =>
  new RowcallError("lease_lost", "This worker lost its lease, so another may have taken the event over.");

type Send = (query: string | pg.QueryConfig, values?: unknown[]) => Promise<pg.QueryResult>;

const TRANSACTION_CONTROL =
  /^(?:\s|--.*\n|\/\*.*?\*\/)*(begin|start\s+transaction|commit|end|abort|rollback(?!\s+(?:work\s+|transaction\s+)?to\b)|prepare\s+transaction)\b/i;

const sessionName = (workerId: string): string => `rowcall handler ${workerId}`;
const begin = ({ workerId, cause, readCommitted }: Marks): string =>
  `begin${readCommitted ? " isolation level read committed" : ""}; set local rowcall.cause = ${pg.escapeLiteral(cause)}; set local application_name = '${sessionName(workerId)}'; select pg_backend_pid()::text as pid`;

async function open(client: pg.PoolClient, marks: Marks): Promise<string> {
  const results = await client.query({ text: begin(marks), query_timeout: 20_000 } as pg.QueryConfig);
  return (results as unknown as pg.QueryResult[]).at(-1)?.rows[0].pid;
}

/** Closing a connection does not stop the statement that it is running, nor free that statement's locks. */
function terminate(database: Database, pid: string, { workerId }: Marks): Promise<unknown> {
  return database
    .rows(
      "select pg_terminate_backend(pid) from pg_stat_activity where pid = $1 and application_name = $2 and state = 'active'",
      [pid, sessionName(workerId)],
      { timeoutMs: 5000 },
    )
    .catch(ignore);
}

function guarded(call: Call, advice: string, send: Send): Queryable {
  const query: Send = async (query, values) => {
    if (call.ended) {
      throw new RowcallError(
        "handler_ended",
        "ctx.db was used after its handler had returned or timed out. Await every query, and stop when ctx.signal aborts.",
      );
    }
    const control = TRANSACTION_CONTROL.exec((typeof query === "string" ? query : query?.text) ?? "")?.[1];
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
  database: Database,
  call: Call,
  marks: Marks,
  leaseHolds: () => boolean,
): Queryable {
  return guarded(call, "Give the handler `transaction: true` instead.", (query, values) =>
    database.forHandlers(() =>
      database.withClient(async (client, discard) => {
        const pid = await open(client, marks).catch((error) => {
          discard();
          throw error;
        });
        let cancel = ignore;
        const cancelled = new Promise<never>((_, reject) => {
          cancel = () => {
            if (call.timedOut) void terminate(database, pid, marks).then(() => reject(call.signal.reason));
          };
        });
        call.signal.addEventListener("abort", cancel);
        try {
          if (call.timedOut) throw call.signal.reason;
          if (!leaseHolds()) throw leaseLost();
          const result = await Promise.race([client.query(query, values), cancelled]);
          await client.query("commit");
          return result;
        } catch (error) {
          if (call.timedOut || !(error instanceof Error && "severity" in error)) discard();
          else await client.query("rollback").catch(discard);
          // These are the statements, such as VACUUM, that refuse to run inside a transaction.
          if (codeOf(error) === "25001" || codeOf(error) === "2D000")
            return await client.query(query, values);
          throw error;
        } finally {
          call.signal.removeEventListener("abort", cancel);
        }
      }),
    ),
  );
}

/** Runs `work` in a transaction that commits only if the `fence` statement succeeds at its end. */
export async function inTransaction(
  database: Database,
  call: Call,
  marks: Marks,
  fence: string,
  work: (db: Queryable) => Promise<void>,
): Promise<void> {
  let started = false;
  const run = async (client: pg.PoolClient, discard: () => void): Promise<void> => {
    let pid: string | undefined;
    let queue: Promise<unknown> = Promise.resolve();
    let firstError: unknown;
    const db = guarded(call, "The handler is already in a transaction; use a savepoint.", (query, values) => {
      const result = queue.then(() => client.query(query, values));
      queue = result.catch((error) => {
        if (codeOf(error) !== "25P02") firstError = error;
      });
      return result;
    });
    try {
      pid = await open(client, marks);
      started = true;
      await work(db);
      await queue;
      await client.query({ text: `${fence}; commit`, query_timeout: 60_000 } as pg.QueryConfig);
    } catch (error) {
      if (call.timedOut && pid) await terminate(database, pid, marks);
      if (call.timedOut || !started) discard();
      else
        await queue
          .then(() => client.query({ text: "rollback", query_timeout: 5000 } as pg.QueryConfig))
          .catch(discard);
      // A handler that catches a failed query and carries on has still lost its transaction.
      throw codeOf(error) === "25P02" ? (firstError ?? error) : error;
    }
  };
  try {
    await database.forHandlers(() => database.withClient(run));
  } catch (cause) {
    throw started ? cause : new NotStarted("the handler's transaction could not begin", { cause });
  }
}
