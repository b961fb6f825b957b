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
import type { RetryState } from "./status-types.ts";

/** An event that a handler has failed at, and will try again. */
export interface Retry extends FailedEvent {
  /** The event's id, which is the same at each attempt and for each handler. */
  id: string;
  /** How many it has used. */
  attempts: number;
  state: RetryState;
  /** Null unless it is "waiting". A time in the past means that it waits for a worker. */
  nextAttemptAt: Date | null;
  /** How many later events wait for its key. Those that no worker has read yet are not counted. */
  eventsBehind: number;
}

type Obstacle = Exclude<RetryState, "waiting">;

const OBSTACLES: Record<Obstacle, [cause: string, fix: string]> = {
  running: ["is running right now", "Try again when that call has ended."],
  held: [
    "waits behind an earlier event of its key",
    "That one must finish, or be skipped or discarded, first.",
  ],
  set_aside: ["is set aside for a newer definition", "`rowcall status` says how to go on."],
};

/** A handler's name for a query, or null for all of them. Throws if there is no such handler. */
export async function knownName(sql: Sql, name: string | undefined): Promise<string | null> {
  if (name !== undefined) await findRegistrations(sql, name);
  return name ?? null;
}

/** The retries `r` that rowcall.list_retries gives for $1 to $4, with their handlers, tables and events. */
export const LISTED_RETRIES = `rowcall.list_retries($1, $2, $3, $4) r
  join rowcall.handler h on h.id = r.handler_id
  join rowcall.watched_table t on t.id = h.table_id,
  lateral (select * from rowcall.event e where e.table_id = h.table_id and e.id = r.event_id offset 0) e
  order by r.event_id, h.name`;

export const noSuchRetry = (id: string, handler: string | undefined, result = ""): RowcallError =>
  new RowcallError(
    "no_such_retry",
    `Event ${id} is not being retried${handler ? ` by ${handler}` : ""}${result}. It may have finished or died since. \`rowcall retries list\` shows those that are.`,
  );

/**
 * Retries, oldest event first: `limit` of them (default 100) or `all`, starting after the event id `after`.
 * A page is longer than `limit` if several handlers retry its last event.
 */
export async function listRetries(options: Config & Filter & Page = {}): Promise<Retry[]> {
  checkConfig(options, "listRetries", { ...selectionRules("event"), ...PAGE_RULES });
  const { ids, handler, after = "0", limit = 100, all } = options;
  return withInstalled(options, async (database) => {
    const rows = await database.rows<EventColumns>(
      `select ${FAILED_COLUMNS}, r.attempts, r.state, r.due_at, r.behind from ${LISTED_RETRIES}`,
      [ids ?? null, await knownName(database, handler), after, all ? null : limit],
      { rowMode: "array" },
    );
    return toFailedEvents<[number, RetryState, Date | null, number]>(database, rows).map(
      ([failed, attempts, state, nextAttemptAt, eventsBehind]) => ({
        id: failed.event.id,
        ...failed,
        attempts,
        state,
        nextAttemptAt,
        eventsBehind,
      }),
    );
  });
}

/** All or nothing for ids: if one of them cannot be changed, none is. Without ids, those that cannot are left. */
export function resolveRetries(database: Database, { ids, handler }: Filter, skip: boolean): Promise<number> {
  return database.transaction(async (sql) => {
    const found = await sql.rows<{ id: string; name: string; obstacle: Obstacle | null }>(
      "select event_id as id, handler_name as name, obstacle from rowcall.resolve_retries($1, $2, $3)",
      [ids ?? null, await knownName(sql, handler), skip],
    );
    const missing = firstMissing(ids, found);
    if (missing) throw noSuchRetry(missing, handler, ", so nothing was changed");
    const left = found.filter(({ obstacle }) => obstacle);
    if (ids && left[0]?.obstacle) {
      const [cause, fix] = OBSTACLES[left[0].obstacle];
      throw new RowcallError(
        "retry_not_waiting",
        `Event ${left[0].id} of ${left[0].name} ${cause}, so nothing was changed. ${fix}`,
      );
    }
    await signalWorkers(sql);
    return found.length - left.length;
  });
}

async function resolveSelected(options: Selection, caller: string, skip: boolean): Promise<number> {
  checkConfig(options, caller, selectionRules("event"));
  requireSelection(options, caller, "retries");
  return withInstalled(options, (database) => resolveRetries(database, options, skip));
}

/** Makes retries due now, each still before the later events of its key. Resolves to how many. */
export function retryNow(options: Selection): Promise<number> {
  return resolveSelected(options, "retryNow", false);
}

/** Makes dead letters of retries, as if they had run out of attempts. Resolves to how many. */
export function skipRetries(options: Selection): Promise<number> {
  return resolveSelected(options, "skipRetries", true);
}
