import { knownName } from "../../commands/retries.ts";
import { type EventColumns, readEvents, restOf } from "../../core/1-capture/event.ts";
import { Shapes } from "../../core/1-capture/shape.ts";
import { RowcallError } from "../../core/common/errors.ts";
import { type Database, type Sql, value } from "../../core/database/database.ts";
import { SHOWN_COLUMNS, toChange } from "./changes.ts";
import type { EventList, Events, HandledChange, Handling } from "./contract.ts";
import { withHandling } from "./handling.ts";

const PAGE = 30;
const LAST_ID = "9223372036854775807";

export interface EventQuery {
  show?: EventList;
  handler?: string;
  table?: string;
  /** The `next` of the page before. */
  from?: string;
}

/** An event's id, after its timer's time in a list of timers. */
export const isPlace = (text: unknown): boolean =>
  typeof text === "string" && /^(\d{1,18}_)?\d{1,18}$/.test(text);

function reading<Result>(
  database: Database,
  read: (sql: Sql, shapes: Shapes) => Promise<Result>,
): Promise<Result> {
  return database.transaction(
    async (sql) => {
      await sql.rows("set local jit = off");
      return read(sql, new Shapes(database.pool));
    },
    { timeoutMs: 30_000 },
  );
}

const findEvents = (sql: Sql, ids: readonly string[]): Promise<EventColumns[]> =>
  sql.rows(
    `select ${SHOWN_COLUMNS}, t.name from rowcall.find_events($1) e join rowcall.watched_table t on t.id = e.table_id order by e.id desc`,
    [ids],
    { rowMode: "array" },
  );

async function readTimers(sql: Sql, shapes: Shapes, filter: unknown[], from = "0_0"): Promise<Events> {
  const [afterMs, afterId = "0"] = from.split("_");
  const rows = await sql.rows<EventColumns>(
    `select ${SHOWN_COLUMNS}, t.name, s.due_ms::float8, to_json(s.handlers)
     from rowcall.scheduled_events($1, $2, $3, $4, ${PAGE + 1}) s, unnest(array[s.event]) e
     join rowcall.watched_table t on t.id = e.table_id order by s.due_ms, e.id`,
    [...filter, afterMs, afterId],
    { rowMode: "array" },
  );
  const events = readEvents(rows.slice(0, PAGE), shapes).map((event, at): HandledChange => {
    const [table, atMs, names] = restOf<[string, number, string[]]>(rows[at] as EventColumns);
    const handlers = names.map(
      (name): Handling => ({ name, outcome: "scheduled", atMs, deadLetter: null, errors: [] }),
    );
    return { ...toChange(event, table), handlers };
  });
  const last = events.at(-1);
  return { events, next: rows.length > PAGE ? `${last?.handlers[0]?.atMs}_${last?.id}` : null };
}

async function readNewest(
  sql: Sql,
  shapes: Shapes,
  filter: unknown[],
  show: EventList,
  from = LAST_ID,
): Promise<Events> {
  const found = await sql.rows<{ id: string }>(
    `select rowcall.${show}_events($1, $2, $3, ${PAGE + 1}) as id`,
    [...filter, from.split("_").at(-1)],
  );
  const ids = found.slice(0, PAGE).map(({ id }) => id);
  const events = await withHandling(sql, shapes, await findEvents(sql, ids), 1);
  return { events, next: found.length > PAGE ? (ids.at(-1) as string) : null };
}

/** A page of one of the lists in sql/functions/commands/dashboard/lists.sql, without the rows' values. */
export function readEventPage(
  database: Database,
  { show = "recent", handler, table, from }: EventQuery,
): Promise<Events> {
  return reading(database, async (sql, shapes) => {
    const filter = [await knownName(sql, handler), table];
    if (
      table &&
      !(await value(sql, "select exists (select from rowcall.listed_handlers(null, $1))", [table]))
    )
      throw new RowcallError("no_such_table", `No handler watches ${table}, so its changes are not logged.`);
    const { events, next } =
      show === "scheduled"
        ? await readTimers(sql, shapes, filter, from)
        : await readNewest(sql, shapes, filter, show, from);
    return {
      events: events.map((event) => ({
        ...event,
        columns: null,
        handlers: event.handlers.filter(({ name }) => !handler || name === handler),
      })),
      next,
    };
  });
}

/** One event, and what each handler did about it. */
export function readEvent(database: Database, id: string): Promise<HandledChange> {
  return reading(database, async (sql, shapes) => {
    const [event] = await withHandling(sql, shapes, await findEvents(sql, [id]));
    if (event) return event;
    throw new RowcallError(
      "no_such_event",
      `There is no event ${id}. Finished events are pruned after retentionDays, and the id of a change that was rolled back is never used.`,
    );
  });
}
