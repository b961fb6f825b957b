import { type EventColumns, readEvents } from "../1-capture/event.ts";
import type { Shapes } from "../1-capture/shape.ts";
import { PAGE_BYTES } from "../3-dispatch/cursor.ts";
import type { Key } from "../3-dispatch/key.ts";
import type { Item } from "../3-dispatch/pack.ts";
import type { Delivery } from "../4-queue/graphile.ts";
import { codeOf } from "../common/errors.ts";
import type { Sql } from "../database/database.ts";

/** The right to run a job, with its unfinished events, or as many of them as fit in a page. See rowcall.claim. */
export interface Claim {
  jobId: string;
  claim: number;
  /** How often the job was taken from a worker that did not finish it. */
  crashes: number;
  items: Item[];
  /** False if no two of them can have one key. */
  keysRepeat: boolean;
}

/** Whether an error says that a job now belongs to another worker. */
export const isTakeover = (error: unknown): boolean => codeOf(error) === "RC001";

/** Resolves to undefined if the job is gone. */
export async function claimJob(
  sql: Sql,
  shapes: Shapes,
  { jobId, queueId, runner }: Delivery,
): Promise<Claim | undefined> {
  // Someone else has put this one in the queue.
  if (!/^\d{1,18}$/.test(jobId)) return undefined;
  const rows = await sql.rows<EventColumns>(
    "select * from rowcall.claim($1, $2, $3, $4)",
    [jobId, queueId, runner, PAGE_BYTES],
    { name: "rowcall_claim", rowMode: "array" },
  );
  const state = rows.pop()?.[8] as Pick<Claim, "claim" | "crashes"> | undefined;
  const items = readEvents(rows, shapes).map((event, at) => {
    const [index, key, attempts, crashes] = (rows[at] as EventColumns)[8] as [number, Key, number, number];
    return { index, event, key, attempts, crashes };
  });
  return state && { ...state, jobId, items, keysRepeat: true };
}
