import pg from "pg";
import { codeOf, ignore, RowcallError } from "../common/errors.ts";
import type { Database } from "../database/database.ts";
import { patienceMs } from "../database/pools.ts";
import type { Queryable } from "../handler/define.ts";
import { PermanentError } from "../handler/outcomes.ts";
import type { Call } from "./call.ts";

/** What a handler's transactions are marked with. */
export interface Marks {
  handler: string;
  /** Lets a worker that takes over from a frozen one end them. */
  workerId: string;
  /** Becomes the `cause` of any event that they write. */
  cause: string;
  readCommitted?: boolean;
}

/** The handler did not run, as when its transaction could not begin. */
export class NotStarted extends Error {}

export const leaseLost = (): RowcallError =>
  new RowcallError("lease_lost", "This worker lost its lease, so another may have taken the event over.");

type Send = (query: string | pg.QueryConfig, values?: unknown[]) => Promise<pg.QueryResult>;

const TRANSACTION_CONTROL =
  /^(?:\s|--.*\n|\/\*.*?\*\/)*(begin|start\s+transaction|commit|end|abort|rollback(?!\s+(?:work\s+|transaction\s+)?to\b)|prepare\s+transaction)\b/i;
/** A setting that would outlast the transaction, and so reach whoever has the connection next. */
const SESSION_SETTING = /(^|;)\s*set\s+(?!local\s|transaction\s|constraints\s)/i;

const textOf = (query: string | pg.QueryConfig): string =>
  (typeof query === "string" ? query : query?.text) ?? "";
const patiently = (text: string, ms: number | undefined): pg.QueryConfig =>
  ({ text, query_timeout: ms }) as pg.QueryConfig;

const COMMIT_MS = 60_000;

let sessions = 0;

/** Begins a transaction, and resolves to the name that its session has meanwhile. */
async function begin(client: pg.PoolClient, { workerId, cause, readCommitted }: Marks): Promise<string> {
  const name = `rowcall handler ${++sessions} ${workerId}`;
  const isolation = readCommitted ? " isolation level read committed" : "";
  await client.query(
    patiently(
      `begin${isolation}; set local rowcall.cause = ${pg.escapeLiteral(cause)}; set local application_name = '${name}'`,
      20_000,
    ),
  );
  return name;
}

/** Closing a connection does not stop the statement that it is running, nor free that statement's locks. */
function terminate(database: Database, session: string): Promise<unknown> {
  return database
    .rows(
      "select pg_terminate_backend(pid) from pg_stat_activity where application_name = $1 and state = 'active'",
      [session],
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
  database: Database,
  call: Call,
  marks: Marks,
  leaseHolds: () => boolean,
): Queryable {
  return guarded(call, "Give the handler `transaction: true` instead.", (query, values) =>
    database.forHandlers.run(marks.handler, () =>
      database.withClient(async (client, discard) => {
        if (SESSION_SETTING.test(textOf(query))) discard();
        const session = await begin(client, marks).catch((error) => {
          discard();
          throw error;
        });
        let cancel = ignore;
        const cancelled = new Promise<never>((_, reject) => {
          cancel = () => {
            if (call.timedOut) void terminate(database, session).then(() => reject(call.signal.reason));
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

/** Runs `work` in a transaction that commits only if the `completion` statement succeeds at its end. */
export async function inTransaction(
  database: Database,
  call: Call,
  marks: Marks,
  completion: string,
  work: (db: Queryable) => Promise<void>,
): Promise<void> {
  let session: string | undefined;
  const run = async (client: pg.PoolClient, discard: () => void): Promise<void> => {
    let queue: Promise<unknown> = Promise.resolve();
    let firstError: unknown;
    let committed: Error | undefined;
    let asRowcall = "";
    const db = guarded(call, "The handler is already in a transaction; use a savepoint.", (query, values) => {
      if (SESSION_SETTING.test(textOf(query))) discard();
      // Deferred checks run as the handler's role, and then the completion as Rowcall's.
      if (/\brole\b/i.test(textOf(query)))
        asRowcall = "set constraints all immediate; set local role to default; ";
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
      session = await begin(client, marks);
      await work(db);
      await queue;
      if (committed) throw committed;
      await client.query(
        patiently(
          `set local statement_timeout = ${COMMIT_MS}; ${asRowcall}${completion}; commit`,
          patienceMs(COMMIT_MS),
        ),
      );
    } catch (error) {
      if (call.timedOut && session) await terminate(database, session);
      if (call.timedOut || !session) discard();
      else await queue.then(() => client.query(patiently("rollback", 5000))).catch(discard);
      // A handler that catches a failed query and carries on has still lost its transaction.
      throw committed ?? (codeOf(error) === "25P02" ? (firstError ?? error) : error);
    }
  };
  try {
    await database.forHandlers.run(marks.handler, () => database.withClient(run));
  } catch (cause) {
    throw session ? cause : new NotStarted("the handler's transaction could not begin", { cause });
  }
}
