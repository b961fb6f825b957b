import { RowcallError } from "../core/common/errors.ts";
import { type Database, value } from "../core/database/database.ts";

/** The time until the next timer or retry of a handler that is not paused, if there is one. */
const NEXT_MS = `select ceil(min(date_part('epoch', j.run_at - now())) * 1000)::float8
  from rowcall.job j join rowcall.handler h on h.id = j.handler_id
  where j.run_at > now() and j.run_at < 'infinity' and not h.paused`;

/**
 * Brings all that waits `ms` nearer. It stops at each timer and retry on the way, and `settle`s there, so that they
 * run in order and what they schedule in turn has its time too.
 */
export async function moveClock(database: Database, ms: number, settle: () => Promise<void>): Promise<void> {
  if (!(Number.isFinite(ms) && ms >= 0))
    throw new RowcallError("invalid_option", "fastForward takes a number of milliseconds, or nothing.");
  for (let left = Math.ceil(ms); left > 0; ) {
    const step = Math.min(left, Math.max((await value<number | null>(database, NEXT_MS)) ?? left, 1));
    await database.rows("select rowcall.bring_forward($1)", [step]);
    left -= step;
    await settle();
  }
}
