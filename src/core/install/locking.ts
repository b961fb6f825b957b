import type { Logger } from "pino";
import { codeOf, RowcallError } from "../common/errors.ts";
import { sleep } from "../common/time.ts";
import { blameForLocks } from "../database/blockers.ts";
import type { Database, Sql } from "../database/database.ts";
import { LOCK_TIMEOUT } from "../database/explain.ts";

/**
 * Takes the install lock. Anyone could hold an advisory lock, so it is a table's. Until that table exists it is a
 * schema's name, for which a second transaction must wait even though the first has dropped the schema again.
 */
export const INSTALL_LOCK = `do $$ begin
  if to_regclass('rowcall.installation') is null then create schema rowcall_installing; drop schema rowcall_installing; end if;
  if to_regclass('rowcall.installation') is not null then lock table rowcall.installation in share update exclusive mode; end if;
end $$`;

/** A process that freezes as it installs must not keep the lock. */
const PATIENCE = "set local lock_timeout = '5s'; set local idle_in_transaction_session_timeout = '30s'";

/**
 * Writers queue behind a statement that waits for a table's lock, so it may wait only briefly. Being
 * shorter than deadlock_timeout, it also makes Rowcall the one to give way in a deadlock.
 */
export const BRIEF_WAITS = "set local lock_timeout = '200ms'";

const GIVE_UP_MS = 10 * 60_000;

/** Changes the schema in one transaction, one process at a time, and tries again while a table is locked. */
export async function changeSchema<Result>(
  database: Database,
  { logger, signal, dryRun }: { logger: Logger; signal?: AbortSignal; dryRun?: boolean },
  change: (sql: Sql) => Promise<Result>,
): Promise<Result> {
  const startedAt = Date.now();
  for (let tries = 0; ; tries++) {
    signal?.throwIfAborted();
    try {
      return await database.transaction(
        async (sql) => {
          await sql.rows(PATIENCE);
          await sql.rows(INSTALL_LOCK);
          await sql.rows(BRIEF_WAITS);
          return change(sql);
        },
        { rollBack: dryRun },
      );
    } catch (cause) {
      if (codeOf(cause) !== LOCK_TIMEOUT && codeOf(cause) !== "40P01") throw cause;
      const advice = (await blameForLocks(database)) || "pg_stat_activity shows the open transactions.";
      if (Date.now() - startedAt > GIVE_UP_MS) {
        throw new RowcallError(
          "table_locked",
          `A transaction has held a table for ten minutes, and nothing was changed. End it and try again. ${advice}`,
          { cause },
        );
      }
      if (tries % 30 === 0) logger.warn(`Waiting for another transaction to let go of a table. ${advice}`);
      await sleep(500 + Math.random() * 1000, signal);
    }
  }
}
