// A user's transaction may have locked a synced row. To wait for it with the collection's lock would hold up every other row.
import { type Database, type Sql, value } from "../../core/database/database.ts";

const MOST_TIMES = 2;
const ROWS = "where id = any ($1) and coalesce(account_id, $2) = $2";

/** One of these rows that another transaction has locked, if there is one. This transaction locks the rest. */
export const findLocked = (
  sql: Sql,
  table: string,
  account: string,
  ids: readonly string[],
): Promise<string | undefined> =>
  value(
    sql,
    `select id from ${table} ${ROWS} except select * from (select id from ${table} ${ROWS} for no key update skip locked) free`,
    [ids, account],
  );

class RowLocked extends Error {
  readonly wait: (sql: Sql) => Promise<unknown>;

  constructor(wait: RowLocked["wait"]) {
    super("A row is locked.");
    this.wait = wait;
  }
}

/** Within `givingWay`: locks rows that are about to be written, or starts the transaction again once they are free. */
export async function lockRows(
  sql: Sql,
  table: string,
  account: string,
  ids: readonly string[],
): Promise<void> {
  const id = ids.length > 0 ? await findLocked(sql, table, account, ids) : undefined;
  if (id !== undefined)
    throw new RowLocked((outside) =>
      outside.rows(`select from ${table} ${ROWS} for no key update`, [[id], account]),
    );
}

/** Runs a transaction, which is told whether to call `lockRows`. At last it is not, and so queues for a row that is never free. */
export async function givingWay<Result>(
  database: Database,
  work: (sql: Sql, givesWay: boolean) => Promise<Result>,
): Promise<Result> {
  for (let times = 0; ; times++) {
    try {
      return await database.transaction((sql) => work(sql, times < MOST_TIMES));
    } catch (error) {
      if (!(error instanceof RowLocked)) throw error;
      await error.wait(database);
    }
  }
}
