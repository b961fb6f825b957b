import { EVENT_COLUMNS, type EventColumns, readEvents, restOf, toRowEvent } from "../core/1-capture/event.ts";
import { Shapes } from "../core/1-capture/shape.ts";
import { type Detail, mergeBurst } from "../core/3-dispatch/burst.ts";
import { type Rules, rule, wholeNumber } from "../core/common/check.ts";
import { RowcallError } from "../core/common/errors.ts";
import type { Database, Sql } from "../core/database/database.ts";
import type { Op, RowEvent } from "../core/handler/define.ts";
import { findRegistrations } from "../core/install/registry.ts";
import { withInstalled } from "../core/install/schema.ts";
import { type Config, checkConfig } from "../project/config.ts";
import { signalWorkers } from "./signal.ts";

/** An event that ran out of attempts, or failed for good. */
export interface DeadLetter {
  id: string;
  handler: string;
  event: RowEvent;
  /** Every failed attempt, oldest first. */
  errors: { attempt: number; at: Date; message: string; code: string | null; stack: string | null }[];
  diedAt: Date;
  /** Whether later events with its key are waiting for it to be retried or discarded. */
  holdsKey: boolean;
}

/** Which dead letters. Both conditions apply if both are given. */
export interface DeadLetterFilter {
  ids?: readonly string[];
  handler?: string;
}

interface Page {
  after?: string;
  limit?: number;
  all?: boolean;
}

export const isId = (value: unknown): boolean => typeof value === "string" && /^\d{1,18}$/.test(value);

export const FILTER_RULES: Rules = {
  ids: {
    expected: 'a list of dead letter ids, such as ["12"]',
    test: (value) => Array.isArray(value) && value.every(isId),
  },
  handler: rule.text,
};

async function handlerIds(sql: Sql, name: string | undefined): Promise<number[] | null> {
  return name === undefined ? null : (await findRegistrations(sql, name)).map(({ id }) => id);
}

async function readDeadLetters(
  database: Database,
  { ids, handler, after = "0", limit = 100, all }: DeadLetterFilter & Page,
): Promise<DeadLetter[]> {
  const rows = await database.rows<EventColumns>(
    `select ${EVENT_COLUMNS}, d.id, h.name, t.name, d.attempts, d.died_at, d.holds_key,
       to_json(array(
         select json_build_object('attempt', attempt, 'at', at, 'message', message, 'code', code, 'stack', stack)
         from rowcall.failure f where f.event_id = d.event_id and f.handler_id = d.handler_id order by at)),
       (select detail from rowcall.waited w where w.event_id = d.event_id and w.handler_id = d.handler_id), h.definition->'on'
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
  const shapes = new Shapes(database.pool);
  return readEvents(rows, shapes).map((logged, at) => {
    type Rest = [string, string, string, number, Date, boolean, DeadLetter["errors"], Detail | null, Op[]];
    const [id, handler, table, attempts, diedAt, holdsKey, errors, detail, on] = restOf<Rest>(
      rows[at] as EventColumns,
    );
    const event = mergeBurst(toRowEvent(logged, table, attempts), logged, detail, shapes, on);
    return {
      id,
      handler,
      event,
      errors: errors.map((error) => ({ ...error, at: new Date(error.at) })),
      diedAt,
      holdsKey,
    };
  });
}

/** Dead letters, oldest first: `limit` of them (default 100) or `all`, starting after the id `after`. */
export async function listDeadLetters(options: Config & DeadLetterFilter & Page = {}): Promise<DeadLetter[]> {
  checkConfig(options, "listDeadLetters", {
    ...FILTER_RULES,
    after: { expected: "a dead letter's id", test: isId },
    limit: wholeNumber(1, 1_000_000),
    all: rule.flag,
  });
  return withInstalled(options, (database) => readDeadLetters(database, options));
}

/** All or nothing: if one of the ids is not a dead letter, none is touched. */
export function resolveDeadLetters(
  database: Database,
  { ids, handler }: DeadLetterFilter,
  retry: boolean,
): Promise<number> {
  return database.transaction(async (sql) => {
    const resolved = await sql.rows<{ id: string }>("select rowcall.resolve_dead_letters($1, $2, $3) as id", [
      ids ?? null,
      await handlerIds(sql, handler),
      retry,
    ]);
    const found = new Set(resolved.map(({ id }) => BigInt(id)));
    const missing = ids?.find((id) => !found.has(BigInt(id)));
    if (missing) {
      throw new RowcallError(
        "no_such_dead_letter",
        `There is no dead letter ${missing}${handler ? ` for ${handler}` : ""}, so nothing was changed. \`rowcall dead list\` shows their ids.`,
      );
    }
    await signalWorkers(sql);
    return found.size;
  });
}

type Selection = Config & DeadLetterFilter & { all?: boolean };

async function resolveSelected(options: Selection, caller: string, retry: boolean): Promise<number> {
  checkConfig(options, caller, { ...FILTER_RULES, all: rule.flag });
  if (!options.all && !options.ids && !options.handler) {
    throw new RowcallError(
      "invalid_option",
      `${caller}: say which dead letters, with "ids", "handler" or "all".`,
    );
  }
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
