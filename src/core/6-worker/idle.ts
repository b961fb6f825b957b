import type { Slots } from "../5-execute/slots.ts";
import type { WorkerContext } from "../context.ts";
import { value } from "../database/database.ts";

/** The handlers' cursors, or no row while a job of those in $2 is running or due. */
const CURSORS = `select array(select c::text from rowcall.cursor c where handler_id = any ($1) order by handler_id)::text
  where not exists (select from rowcall.job where handler_id = any ($2) and run_at <= now())`;

/** Has every dispatcher look for work, and resolves to true if nothing moved meanwhile, in this worker or another. */
export async function findsNothingToDo(
  { sql, outages }: WorkerContext,
  handlers: readonly Slots[],
): Promise<boolean> {
  if (handlers.some(({ jobs }) => jobs.size > 0)) return false;
  const open = handlers.filter(({ open }) => open);
  const ids = open.map(({ context }) => context.registration.id);
  const unbraked = (): number[] => ids.filter((_, at) => !open[at]?.brake.on);
  const cursors = (): Promise<string | undefined> =>
    outages.persist(() => value(sql, CURSORS, [ids, unbraked()]));
  const started = (): number => handlers.reduce((sum, { started }) => sum + started, 0);

  const [startedBefore, before] = [started(), await cursors()];
  await Promise.all(open.map(({ dispatcher }) => dispatcher.wake("log", "queue")));
  if (!before || !open.every(({ dispatcher, brake }) => dispatcher.quiet && !brake.owesProbe)) return false;
  return (await cursors()) === before && started() === startedBefore;
}
