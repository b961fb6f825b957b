import type { EventColumns } from "../core/1-capture/event.ts";
import { RowcallError } from "../core/common/errors.ts";
import type { Database, Sql } from "../core/database/database.ts";
import { findRegistrations } from "../core/install/registry.ts";
import { withInstalled } from "../core/install/schema.ts";
import { type Config, checkConfig } from "../project/config.ts";
import {
  FAILED_COLUMNS,
  type FailedEvent,
  type Filter,
  firstMissing,
  PAGE_RULES,
  type Page,
  requireSelection,
  type Selection,
  selectionRules,
  toFailedEvents,
} from "./failed-events.ts";
import { signalWorkers } from "./signal.ts";

/** An event that ran out of attempts, failed for good, or was skipped. */
export interface DeadLetter extends FailedEvent {
  id: string;
  diedAt: Date;
  /** Whether later events with its key are waiting for it to be retried or discarded. */
  holdsKey: boolean;
}

async function handlerIds(sql: Sql, name: string | undefined): Promise<number[] | null> {
  return name === undefined ? null : (await findRegistrations(sql, name)).map(({ id }) => id);
}

async function readDeadLetters(
  database: Database,
  { ids, handler, after = "0", limit = 100, all }: Filter & Page,
): Promise<DeadLetter[]> {
  const rows = await database.rows<EventColumns>(
    `select ${FAILED_COLUMNS}, d.attempts, d.id, d.died_at, d.holds_key
     from (
       select * from rowcall.dead_letter
       where ($1::bigint[] is null or id = any ($1)) and ($2::int[] is null or handler_id = any ($2)) and id > $3 order by id limit $4
     ) d
     join rowcall.handler h on h.id = d.handler_id
     join rowcall.watched_table t on t.id = h.table_id
     join rowcall.event e on e.table_id = h.table_id and e.id = d.event_id
     order by d.id`,
    [ids ?? null, await handlerIds(database, handler), after, all ? null : limit],
    { rowMode: "array" },
  );
  return toFailedEvents<[number, string, Date, boolean]>(database, rows).map(
    ([failed, , id, diedAt, holdsKey]) => ({ id, ...failed, diedAt, holdsKey }),
  );
}

/** Dead letters, oldest first: `limit` of them (default 100) or `all`, starting after the id `after`. */
export async function listDeadLetters(options: Config & Filter & Page = {}): Promise<DeadLetter[]> {
  checkConfig(options, "listDeadLetters", { ...selectionRules("dead letter"), ...PAGE_RULES });
  return withInstalled(options, (database) => readDeadLetters(database, options));
}

/** All or nothing: if one of the ids is not a dead letter, none is touched. */
export function resolveDeadLetters(
  database: Database,
  { ids, handler }: Filter,
  retry: boolean,
): Promise<number> {
  return database.transaction(async (sql) => {
    const resolved = await sql.rows<{ id: string }>("select rowcall.resolve_dead_letters($1, $2, $3) as id", [
      ids ?? null,
      await handlerIds(sql, handler),
      retry,
    ]);
    const missing = firstMissing(ids, resolved);
    if (missing) {
      throw new RowcallError(
        "no_such_dead_letter",
        `There is no dead letter ${missing}${handler ? ` for ${handler}` : ""}, so nothing was changed. \`rowcall dead list\` shows their ids.`,
      );
    }
    await signalWorkers(sql);
    return resolved.length;
  });
}

async function resolveSelected(options: Selection, caller: string, retry: boolean): Promise<number> {
  checkConfig(options, caller, selectionRules("dead letter"));
  requireSelection(options, caller, "dead letters");
  return withInstalled(options, (database) => resolveDeadLetters(database, options, retry));
}

/** Gives dead letters their attempts afresh. Resolves to how many. */
export function retryDeadLetters(options: Selection): Promise<number> {
  return resolveSelected(options, "retryDeadLetters", true);
}

/** Gives up on dead letters for good. Resolves to how many. */
export function discardDeadLetters(options: Selection): Promise<number> {
  return resolveSelected(options, "discardDeadLetters", false);
}
