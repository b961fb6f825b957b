import { RowcallError } from "../core/common/errors.ts";
import { sleep } from "../core/common/time.ts";
import type { Sql } from "../core/database/database.ts";
import { readStatus } from "./status.ts";
import type { HandlerStatus } from "./status-types.ts";

/** Waits for as long as a worker is sending a handler's backfill, and gives the handler's state after that. */
export async function followBackfill(
  sql: Sql,
  handler: string,
  onProgress?: (sent: number, total: number) => void,
): Promise<HandlerStatus | undefined> {
  for (; ; await sleep(200)) {
    const [state] = await readStatus(sql, undefined, handler);
    if (!state?.backfill) return state;
    const { sent, total, finished, error } = state.backfill;
    if (error) {
      throw new RowcallError(
        "backfill_failed",
        `The backfill stopped: ${error}. Mend that, and run it again.`,
      );
    }
    if (!finished && (state.paused || state.workers === 0)) return state;
    // Rows may have come or gone since they were counted.
    onProgress?.(sent, finished ? sent : Math.max(total, sent + 1));
    if (finished) return state;
  }
}
