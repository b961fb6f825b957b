import { toRowEvent } from "../1-capture/event.ts";
import { isWanted } from "../3-dispatch/filter.ts";
import type { Item } from "../3-dispatch/pack.ts";
import { ignore } from "../common/errors.ts";
import { type Sql, value } from "../database/database.ts";
import type { RowEvent } from "../handler/define.ts";
import { PermanentError } from "../handler/outcomes.ts";
import type { Definition, ResolvedHandler } from "../handler/resolve.ts";

const MAX_CRASHES = 3;

/** A reason for which an event becomes a dead letter without being run. */
const refusal = (code: string, message: string): Error =>
  Object.assign(new PermanentError(message), { code, stack: undefined });

const FAULTS = {
  bad_encoding:
    'The row has bytes that are not text in the database\'s encoding, or have no UTF-8. Here all that is not ASCII is shown as "?". Correct the row, and discard this.',
  unknown_op:
    "The log has an operation for this event that this release does not know. Upgrade the rowcall package, and retry it.",
};

/** The event is for another definition of the handler, which may yet return. */
export class SetAside extends Error {}

/** The event to hand to the handler, or undefined if it is to be skipped. Throws if it cannot be run. */
export function admit(
  handler: ResolvedHandler,
  table: string,
  { event, crashes, attempts }: Item,
  keptFor: readonly Definition[],
): RowEvent | undefined {
  if (!isWanted(handler.definition, event)) {
    if (keptFor.some((other) => isWanted(other, event))) throw new SetAside();
    return undefined;
  }
  if (event.fault) throw refusal(event.fault, FAULTS[event.fault]);
  if (crashes >= MAX_CRASHES || (crashes > 0 && attempts >= handler.attempts)) {
    throw refusal(
      "crash",
      "The worker's process exited or hung each time that it ran this event. Look for process.exit, an uncaught error, an endless loop or a lack of memory.",
    );
  }
  if (event.row === null && event.op !== "truncate") {
    throw refusal(
      "row_too_large",
      'The row was over 100 MB as text, so the write went through but its values were not logged. Keep the large column out of the log with "omit".',
    );
  }
  const rowEvent = toRowEvent(event, table, attempts + 1);
  const verdict: unknown = handler.when ? handler.when(rowEvent) : true;
  if (verdict instanceof Promise) {
    verdict.catch(ignore);
    throw new TypeError(
      '"when" returned a promise. It must not be async; make that check in "handle" instead.',
    );
  }
  return verdict ? rowEvent : undefined;
}

/** How many handlers' writes led to an event. */
export const depthOf = (cause: string | null): number => (cause === null ? 0 : cause.split(",").length);

/** Names the handlers that keep causing each other's events. */
export async function loopError(sql: Sql, cause: string, handlerId: number): Promise<Error> {
  const chain = cause.split(",");
  const loop = [...chain.slice(Math.max(0, chain.lastIndexOf(String(handlerId)))), String(handlerId)];
  const names = await value<string[]>(
    sql,
    `select json_agg(coalesce(h.name, '?') order by n)
     from unnest($1::text[]) with ordinality step(id, n) left join rowcall.handler h on h.id::text = step.id`,
    [loop],
  );
  return refusal(
    "loop",
    `Stopped a loop at depth ${chain.length}: ${names.join(" → ")}. Each of these handlers' writes fires the next. Break it with "columns" or "when", or raise maxDepth.`,
  );
}
