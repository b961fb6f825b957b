import { JOB_TARGET_MS } from "../3-dispatch/job-size.ts";
import type { Item } from "../3-dispatch/pack.ts";

const WORTH_SHARING_MS = 100;
export const CHECK_EVERY_MS = 50;

/** Where a job has got to. */
export interface Position {
  items: readonly Item[];
  startedAt: number;
  /** The events that are being tried, as a batch or in halves of one, and since when. */
  current: readonly Item[];
  since: number;
}

/** Whether a job should hand back the events after its current ones, so that they need not wait for those. */
export function shouldHandBack(
  { items, startedAt, current, since }: Position,
  msPerEvent: number,
  hasIdleSlots: boolean,
): boolean {
  const now = performance.now();
  const stuck = now - since > Math.max(CHECK_EVERY_MS, 4 * msPerEvent * current.length);
  if (stuck || now - startedAt > 2 * JOB_TARGET_MS) return true;
  if (!hasIdleSlots) return false;
  // At the end of a backlog, slots fall idle while other jobs still have much to do.
  const last = current.at(-1) as Item;
  const elsewhere = items.filter(
    ({ index, key }) => index > last.index && (key === null || key !== last.key),
  );
  return elsewhere.length * msPerEvent > WORTH_SHARING_MS;
}
