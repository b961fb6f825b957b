import type { Queue } from "../4-queue/queue.ts";
import type { Slots } from "../5-execute/slots.ts";
import type { WorkerContext } from "../context.ts";
import { value } from "../database/database.ts";

const REQUEUE_IF_MINE = `select rowcall.requeue(array(
  select j.id from rowcall.job j, rowcall.in_queue(j.queue_id) q where j.id = any ($1) and q.runner = any ($2)))`;

/** Queues again the jobs that nothing would run, and resolves to how many. See rowcall.check_jobs. */
export async function checkJobs(
  { sql, workerId, stopping }: WorkerContext,
  queue: Queue,
  handlers: readonly Slots[],
  runners: string[],
): Promise<number> {
  const { requeued, unstarted } = await value<{ requeued: number; unstarted: string[] }>(
    sql,
    "select rowcall.check_jobs($1, $2)",
    [workerId, handlers.map(({ context }) => context.registration.id)],
    { name: "rowcall_check_jobs" },
  );
  // A job that has not started once the queue has answered never will.
  await queue.answered();
  const lost = unstarted.filter((id) => !handlers.some(({ jobs }) => jobs.has(id)));
  return lost.length === 0 || stopping.aborted
    ? requeued
    : requeued + (await value<number>(sql, REQUEUE_IF_MINE, [lost, runners]));
}
