import { type EventColumns, readEvents, restOf } from "../1-capture/event.ts";
import type { Packing } from "../3-dispatch/job-size.ts";
import type { Key } from "../3-dispatch/key.ts";
import type { Dispatched, Item } from "../3-dispatch/pack.ts";
import { PAGE_BYTES } from "../3-dispatch/read.ts";
import type { Delivery } from "../4-queue/graphile.ts";
import { codeOf } from "../common/errors.ts";
import type { HandlerContext } from "../context.ts";
import type { Definition } from "../handler/resolve.ts";

/** The right to run a job, with its unfinished events, or as many of them as fit in a page. See rowcall.claim. */
export interface Claim {
  jobId: string;
  claim: number;
  /** How often the job was taken from a worker that did not finish it. */
  crashes: number;
  items: Item[];
  /** False if no two of them can have one key. */
  keysRepeat: boolean;
  /** The installed definitions. An event that one of them wants is not skipped, though this worker's may not want it. */
  keptFor: Definition[];
}

/** Whether an error says that a job now belongs to another worker. */
export const isTakeover = (error: unknown): boolean => codeOf(error) === "RC001";

/** Resolves to undefined if the job is gone, as an alarm is once it has rung. */
export async function claimJob(
  { sql, shapes, health }: HandlerContext,
  { jobId, queueId, runner, firstRun }: Delivery,
  packing: Packing,
  dispatched: Dispatched | undefined,
): Promise<Claim | undefined> {
  const inMemory = dispatched?.jobs.get(jobId);
  if (firstRun && dispatched && inMemory)
    return {
      jobId,
      claim: 0,
      crashes: 0,
      items: inMemory,
      keysRepeat: dispatched.keysRepeat,
      keptFor: dispatched.keptFor,
    };
  // Someone else has put this one in the queue.
  if (!/^\d{1,18}$/.test(jobId)) return undefined;
  let tries = 0;
  const send = (): Promise<EventColumns[]> =>
    sql.rows(
      "select * from rowcall.claim($1, $2, $3, $4, $5)",
      [jobId, queueId, runner, PAGE_BYTES, packing],
      {
        name: "rowcall_claim",
        rowMode: "array",
        // A very large row may need longer than the usual limit.
        timeoutMs: tries++ > 0 ? 120_000 : undefined,
      },
    );
  const rows = await health.persist(send, isTakeover);
  const last = rows.pop();
  if (!last) return undefined;
  const [state] = restOf<[Pick<Claim, "claim" | "crashes" | "keptFor">]>(last);
  const items = readEvents(rows, shapes).map((event, at) => {
    type State = [number, Key, number, number, Item["waited"]];
    const [[index, key, attempts, crashes, waited]] = restOf<[State]>(rows[at] as EventColumns);
    return { index, event, key, attempts, crashes, waited };
  });
  return { ...state, jobId, items, keysRepeat: true };
}
