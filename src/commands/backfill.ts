import { rule } from "../core/common/check.ts";
import { codeOf, messageOf, RowcallError } from "../core/common/errors.ts";
import { type Database, type Sql, value } from "../core/database/database.ts";
import { findRegistration, type Registration } from "../core/install/registry.ts";
import { withInstalled } from "../core/install/schema.ts";
import { type Config, checkConfig } from "../project/config.ts";
import { followBackfill } from "./follow-backfill.ts";
import { signalWorkers } from "./signal.ts";

/** What `backfill` resolves to. */
export interface BackfillResult {
  /** How many rows are still to be sent, before the handler's `when` is applied. */
  events: number;
  /** Whether an unfinished backfill with the same condition was found, and goes on from where it was. */
  resumed: boolean;
}

interface KeyFragments {
  columns: string | null;
  descending: string;
  to_text: string;
  alias: string;
  /** Its name now, which may not be the one that it was installed under. */
  table: string;
  hidesRows: boolean;
}

interface Survey {
  total: number;
  lastKey: string[] | null;
}

/** Call it with the handler's lock held. */
async function start(
  sql: Sql,
  { id }: Registration,
  condition: string,
  { lastKey, total }: Survey,
): Promise<void> {
  await sql.rows("delete from rowcall.backfill where handler_id = $1", [id]);
  await sql.rows(
    `insert into rowcall.backfill (handler_id, condition, last_key, total, search_path, finished_at)
     values ($1, $2, $3, $4, current_setting('search_path'), case when $4::bigint = 0 then now() end)`,
    [id, condition, lastKey, total],
  );
  await signalWorkers(sql);
}

/** Counts the matching rows and finds the last key, in a transaction in which the condition can change nothing. */
function survey(
  database: Database,
  { name, table: known, tableId }: Registration,
  condition: string,
): Promise<Survey> {
  return database.transaction(async (sql) => {
    await sql.rows("set transaction read only; set local timezone = 'UTC'; set local bytea_output = 'hex'");
    const [key] = await sql.rows<KeyFragments>(
      `select k.*, quote_ident(c.relname) as alias, format('%s.%I', c.relnamespace::regnamespace, c.relname) as table,
         rowcall.hides_rows(c.oid, 'r') as "hidesRows"
       from rowcall.watched_table t, coalesce(rowcall.table_of(t), to_regclass(t.name)) r(oid), pg_class c, rowcall.primary_key(c.oid) k
       where t.id = $1 and c.oid = r.oid`,
      [tableId],
    );
    const table = key?.table ?? known;
    if (!key?.columns) {
      throw new RowcallError(
        "no_primary_key",
        `${name} cannot be backfilled: ${table} ${key ? "has no primary key to mark the place. Add one" : "no longer exists. Create it"} first.`,
      );
    }
    if (key.hidesRows) {
      throw new RowcallError(
        "row_security",
        `${name} cannot be backfilled: row-level security on ${table} may hide rows from this role. Give the role that runs the backfill and the workers BYPASSRLS, or a policy with \`using (true)\` and no restrictive one.`,
      );
    }
    // A parameter makes this a single statement, whatever the condition holds.
    const total = await value<string>(
      sql,
      `select count(*) from ${table} ${key.alias} where $1 and (${condition}\n)`,
      [true],
    ).catch((cause) => {
      if (cause instanceof RowcallError || !codeOf(cause) || codeOf(cause) === "42501") throw cause;
      throw new RowcallError(
        "invalid_condition",
        `The condition cannot be used: ${messageOf(cause)}. Write it as a WHERE clause on ${table}, without the word WHERE.`,
        { cause },
      );
    });
    const lastKey = await value<string[] | undefined>(
      sql,
      `select to_json(${key.to_text}) from ${table} order by ${key.descending} limit 1`,
    );
    return { total: Number(total), lastKey: lastKey ?? null };
  });
}

async function unfinished(
  sql: Sql,
  id: number,
): Promise<{ condition: string; left: number; failed: boolean } | undefined> {
  const rows = await sql.rows<{ condition: string; left: number; failed: boolean }>(
    `select condition, greatest(total - sent, 0)::float8 as left, error is not null as failed
     from rowcall.backfill where handler_id = $1 and finished_at is null`,
    [id],
  );
  return rows[0];
}

/** Starts a backfill of the whole table, unless the handler has had one since `sinceMs`. */
export async function backfillOnce(
  database: Database,
  registration: Registration,
  sinceMs = 0,
): Promise<void> {
  const { id } = registration;
  const hasHad = (sql: Sql): Promise<boolean> =>
    value(
      sql,
      "select rowcall.epoch_ms(started_at) >= $2::float8 from rowcall.backfill where handler_id = $1",
      [id, sinceMs],
    );
  if (await hasHad(database)) return;
  const found = await survey(database, registration, "true");
  await database.transaction(async (sql) => {
    await sql.rows("select rowcall.lock($1)", [id]);
    if (!(await hasHad(sql))) await start(sql, registration, "true", found);
  });
}

interface BackfillOptions extends Config {
  /** An SQL condition on the rows. */
  where?: string;
  dryRun?: boolean;
  /** Replaces an unfinished backfill instead of resuming it. */
  restart?: boolean;
  /** With false, it waits until the running workers have queued every row. Default: true. */
  detach?: boolean;
}

async function arrange(
  database: Database,
  handler: string,
  options: BackfillOptions,
): Promise<BackfillResult> {
  const condition = options.where?.trim() ?? "true";
  const registration = await findRegistration(database, handler);
  const { id } = registration;
  if (!registration.definition.on.includes("insert")) {
    throw new RowcallError(
      "invalid_handler",
      `A backfill sends rows as inserts, which ${handler} does not take. Add "insert" to its "on", and install it.`,
    );
  }

  const earlier = options.restart ? undefined : await unfinished(database, id);
  if (earlier?.condition === condition) {
    if (!options.dryRun) {
      await database.rows("update rowcall.backfill set error = null where handler_id = $1", [id]);
      await signalWorkers(database);
    }
    return { events: earlier.left, resumed: true };
  }
  if (earlier && !earlier.failed) {
    throw new RowcallError(
      "backfill_running",
      `${handler} has an unfinished backfill with another condition. Let it finish, or replace it with --restart.`,
    );
  }

  const found = await survey(database, registration, condition);
  if (!options.dryRun) {
    await database.transaction(async (sql) => {
      await sql.rows("select rowcall.lock($1)", [id]);
      await start(sql, registration, condition, found);
    });
  }
  return { events: found.total, resumed: false };
}

async function waitUntilSent(database: Database, handler: string): Promise<void> {
  const state = await followBackfill(database, handler);
  if (state?.backfill?.finished !== false) return;
  const fix = state.paused ? `is paused. Run \`rowcall resume ${handler}\`` : "has no worker. Start one";
  throw new RowcallError(
    "backfill_waiting",
    `The backfill is arranged, but ${handler} ${fix}, and it will go on.`,
  );
}

/**
 * Has the workers send a table's existing rows through a handler, as inserts, between its live events.
 * It resolves once that is arranged, unless `detach` is false; `status` shows the progress.
 */
export async function backfill(handler: string, options: BackfillOptions = {}): Promise<BackfillResult> {
  checkConfig(options, "backfill", {
    where: rule.text,
    dryRun: rule.flag,
    restart: rule.flag,
    detach: rule.flag,
  });
  return withInstalled(options, async (database) => {
    const result = await arrange(database, handler, options);
    if (options.detach === false && !options.dryRun) await waitUntilSent(database, handler);
    return result;
  });
}
