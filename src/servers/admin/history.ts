import { type EventColumns, type LoggedEvent, readEvents } from "../../core/1-capture/event.ts";
import { Shapes } from "../../core/1-capture/shape.ts";
import { isWanted } from "../../core/3-dispatch/filter.ts";
import { codeOf, RowcallError } from "../../core/common/errors.ts";
import { type Database, type Sql, value } from "../../core/database/database.ts";
import { findRelation } from "../../core/database/relation.ts";
import type { Definition } from "../../core/handler/resolve.ts";
import { ATTEMPTS, SHOWN_COLUMNS, toChange } from "./changes.ts";
import type { History, Outcome } from "./contract.ts";

const PAGE = 30;
const RECEIPTS: Record<string, Outcome> = { h: "handled", s: "skipped", d: "discarded" };

type Handling = History["changes"][number]["handlers"][number];

/** Each given part of a key as the log would have written it. Several parts are separated by commas. */
async function keyFields(sql: Sql, table: string, key: string): Promise<string[]> {
  const types = await value<string[]>(
    sql,
    "select to_json(array(select type from rowcall.key_columns($1::regclass) order by place))",
    [table],
  );
  if (types.length === 0)
    throw new RowcallError("no_primary_key", `${table} has no primary key, so its rows cannot be looked up.`);
  const parts = types.length === 1 ? [key] : key.split(",").map((part) => part.trim());
  const invalid = new RowcallError(
    "invalid_key",
    `That is not a key of ${table}, which takes ${types.join(", ")}.`,
  );
  if (parts.length > types.length) throw invalid;
  const records = await value<string[]>(
    sql,
    `select to_json(array[${parts.map((_, at) => `textin(record_out(row($${at + 1}::${types[at]})))`)}])`,
    parts,
  ).catch((error) => {
    throw /^2[23]/.test(codeOf(error) ?? "") ? invalid : error;
  });
  return records.map((record) => record.slice(1, -1));
}

/** What each of a table's handlers did about some of its events, by event id. */
async function readHandling(
  sql: Sql,
  table: string,
  events: readonly LoggedEvent[],
): Promise<Map<string, Handling[]>> {
  type Row = Omit<Handling, "outcome"> & {
    eventId: string;
    state: Outcome | "past";
    receipt: string | null;
    installed: boolean;
    backfilled: boolean;
    definition: Definition;
  };
  const rows = await sql.rows<Row>(
    `select e.id as "eventId", h.name, h.definition, rowcall.event_state(h.id, e) as state, r.outcome as receipt, to_json(r.at) as at,
       rowcall.is_unread(rowcall.first_cursor(h), e.stream, e.xid, e.id) as installed,
       e.stream = rowcall.stream(e.table_id, 0) as backfilled, ${ATTEMPTS} as errors,
       (select max(id) from rowcall.dead_letter d where d.event_id = e.id and d.handler_id = h.id) as "deadLetter"
     from rowcall.watched_table t
     join rowcall.handler h on h.table_id = t.id
     join rowcall.event e on e.table_id = t.id and e.id = any ($2)
     left join lateral (
       select * from (select outcome, at from rowcall.receipt r where r.span @> e.id and r.handler_id = h.id and e.id = any (r.event_ids) offset 0) r
       order by at desc limit 1
     ) r on true
     where t.name = $1 order by h.name`,
    [table, events.map(({ id }) => id)],
  );
  const handling = new Map(events.map(({ id }): [string, Handling[]] => [id, []]));
  for (const {
    eventId,
    state,
    receipt,
    installed,
    backfilled,
    definition,
    name,
    at,
    deadLetter,
    errors,
  } of rows) {
    const wanted = isWanted(definition, events.find(({ id }) => id === eventId) as LoggedEvent);
    const past = RECEIPTS[receipt ?? ""] ?? (!installed ? "earlier" : wanted ? "finished" : "ignored");
    const outcome = state === "past" ? past : state === "unread" && !wanted ? "ignored" : state;
    // A backfilled row was sent to one handler only.
    if (!backfilled || outcome !== "earlier")
      handling.get(eventId)?.push({ name, outcome, at: state === "past" ? at : null, deadLetter, errors });
  }
  return handling;
}

/** What happened to one row: its retained changes, newest first, and what each handler did about them. */
export function readHistory(
  database: Database,
  written: string,
  key: string,
  before: string | undefined,
): Promise<History> {
  return database.transaction(async (sql) => {
    await sql.rows(`set local statement_timeout = '30s'; set local jit = off; set local timezone = 'UTC';
      set local bytea_output = 'hex'`);
    const { name: table } = await findRelation(sql, written, "The lookup failed");
    const [watched] = await sql.rows<{ id: number; keyFirst: string | null }>(
      `select id, substring(rowcall.shape(null::${table}) from '^\\[\\["(?:[^"\\\\]|\\\\.)*",\\d+,1\\]') as "keyFirst" from rowcall.watched_table where name = $1`,
      [table],
    );
    if (!watched)
      throw new RowcallError("no_such_table", `No handler watches ${table}, so its changes are not logged.`);
    const fields = await keyFields(sql, table, key);

    // The log has no index by key, which every write would pay for. Most tables have their key first, and
    // then a comparison of a few bytes rules an event out.
    const hasKey = (column: string): string =>
      `((starts_with(e.${column}, '(' || $4 || ',') or e.${column} = '(' || $4 || ')' or not coalesce(starts_with(e.shape, $3), false))
        and ${fields.map((_, at) => `rowcall.has_key_part(e.${column}, e.shape, ${at + 1}, $${at + 4})`).join(" and ")})`;
    const rows = await sql.rows<EventColumns>(
      `select ${SHOWN_COLUMNS} from rowcall.event e
       where e.table_id = $1 and ($2::bigint is null or e.id < $2) and (${hasKey("row_text")} or e.old_text is not null and ${hasKey("old_text")})
       order by e.id + 0 desc limit ${PAGE + 1}`,
      [watched.id, before, watched.keyFirst, ...fields],
      { rowMode: "array" },
    );
    const events = readEvents(rows.slice(0, PAGE), new Shapes(database.pool));
    const handling = await readHandling(sql, table, events);
    return {
      changes: events.map((event) => ({ ...toChange(event, table), handlers: handling.get(event.id) ?? [] })),
      more: rows.length > PAGE,
    };
  });
}
