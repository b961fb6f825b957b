import type { WorkerCore } from "../../core/6-worker/worker.ts";
import { value } from "../../core/database/database.ts";
import { isSourceHandler } from "../../sources/handler.ts";
import { count } from "../support/output.ts";

/** Gives the events that failed before this worker started a try with its code, and says what it leaves. */
export async function retryWaitingEvents(worker: WorkerCore): Promise<void> {
  const { sql, workerId } = worker.context;
  for (const { handler, registration, logger } of worker.handlers.map(({ context }) => context)) {
    // A source waits for its provider, which no save can mend.
    if (isSourceHandler(handler.name)) continue;
    const { due, shared, dead } = await value<{ due: number; shared: boolean; dead: number }>(
      sql,
      "select rowcall.retry_early($1, $2)",
      [registration.id, workerId],
    );
    if (due > 0 && shared) {
      logger.info(
        `Not retrying ${count(due, "waiting event")} early, since another worker runs this handler too.`,
      );
    } else if (due > 0) {
      logger.info(`Retrying ${count(due, "waiting event")} now.`);
      worker.onWork();
    }
    if (dead > 0) {
      logger.warn(
        `A save does not retry its ${count(dead, "dead letter")}. Run \`rowcall dead retry --handler ${handler.name}\`.`,
      );
    }
  }
}
