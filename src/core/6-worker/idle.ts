import { value } from "../database/database.ts";
import { active, idsOf, type ServedHandler, type Shared } from "./served-handler.ts";

/** The handlers' cursors, or no row while any of their jobs is running or due. */
const CURSORS = `select array(select c::text from rowcall.cursor c where handler_id = any ($1) order by handler_id)::text
  where not exists (select from rowcall.job where handler_id = any ($1) and run_at <= now())`;

/** Has every dispatcher look for work, and resolves to true if nothing moved meanwhile, in this worker or another. */
export async function findsNothingToDo(
  { sql, outages }: Shared,
  served: readonly ServedHandler[],
): Promise<boolean> {
  if (served.some(({ slots }) => slots.jobs.size > 0)) return false;
  const looking = active(served);
  const cursors = (): Promise<string | undefined> =>
    outages.persist(() => value(sql, CURSORS, [idsOf(looking)]));
  const started = (): number => served.reduce((sum, { slots }) => sum + slots.started, 0);

  const [startedBefore, before] = [started(), await cursors()];
  await Promise.all(looking.map(({ dispatcher }) => dispatcher.wake("log", "queue")));
  if (!before || !looking.every(({ dispatcher }) => dispatcher.quiet)) return false;
  return (await cursors()) === before && started() === startedBefore;
}
