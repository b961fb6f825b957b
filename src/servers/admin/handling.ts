import { type EventColumns, type LoggedEvent, readEvents, restOf } from "../../core/1-capture/event.ts";
import type { Shapes } from "../../core/1-capture/shape.ts";
import { isWanted } from "../../core/3-dispatch/filter.ts";
import type { Sql } from "../../core/database/database.ts";
import type { Definition } from "../../core/handler/resolve.ts";
import { attemptsOf, toChange } from "./changes.ts";
import type { HandledChange, Handling, Outcome } from "./contract.ts";

const RECEIPTS: Record<string, Outcome> = { h: "handled", s: "skipped", d: "discarded" };

interface Facts extends Omit<Handling, "outcome"> {
  eventId: string;
  state: Outcome | "past";
  receipt: string | null;
  installed: boolean | null;
  backfilled: boolean | null;
  definition: Definition;
}

/** Undefined if the event was not for this handler, or if nothing is known any more. */
function outcomeOf(
  { state, receipt, installed, backfilled, definition }: Facts,
  event: LoggedEvent,
): Outcome | undefined {
  const wanted = isWanted(definition, event);
  if (state !== "past") return state === "unread" && !wanted ? "ignored" : state;
  if (receipt) return RECEIPTS[receipt];
  // A backfilled row was sent to one handler only.
  if (!installed) return backfilled === false ? "earlier" : undefined;
  return !wanted ? "ignored" : definition.waits ? "replaced" : "finished";
}

/**
 * Adds what each handler did to rows of SHOWN_COLUMNS that end with their table's name. Of each handler's failed
 * attempts it gives the last `attempts`.
 */
export async function withHandling(
  sql: Sql,
  shapes: Shapes,
  rows: readonly EventColumns[],
  attempts?: number,
): Promise<HandledChange[]> {
  const tables = rows.map((row) => restOf<[string]>(row)[0]);
  const facts = await sql.rows<Facts>(
    `select s.event_id as "eventId", h.name, h.definition, s.state, s.receipt, s.installed, s.backfilled, s.dead_letter as "deadLetter",
       case s.state when 'past' then rowcall.epoch_ms(s.finished_at) else s.due_ms end::float8 as "atMs",
       ${attemptsOf("s.event_id", attempts)} as errors
     from rowcall.handling($1, $2) s join rowcall.handler h on h.id = s.handler_id order by h.name`,
    [rows.map(([id]) => id), tables],
  );
  return readEvents(rows, shapes).map((event, at) => ({
    ...toChange(event, tables[at] as string),
    handlers: facts.flatMap((one) => {
      const outcome = one.eventId === event.id && outcomeOf(one, event);
      const { name, atMs, deadLetter, errors } = one;
      return outcome ? [{ name, outcome, atMs, deadLetter, errors }] : [];
    }),
  }));
}
