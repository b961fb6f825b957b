import type { WorkerCore } from "../../core/6-worker/worker.ts";
import { value } from "../../core/database/database.ts";
import { isSourceHandler } from "../../sources/handler.ts";
import { count } from "../support/output.ts";

/** Gives the events that failed before this worker started a try with its code, and says what it leaves. */
export async function retryWaitingEvents(worker: WorkerCore): Promise<void> {
  const { sql, workerId } = worker.context;
  const parts = worker.handlers.map(({ context }) => context);
  for (const { handler, logger } of new Map(parts.map((part) => [part.handler.name, part])).values()) {
    // A source waits for its provider, which no save can mend.
    if (isSourceHandler(handler.name)) continue;
    const ids = parts.flatMap((part) => (part.handler.name === handler.name ? part.registration.id : []));
    const { due, shared, dead } = await value<{ due: number; shared: boolean; dead: number }>(
      sql,
      `select json_build_object('due', sum(due), 'shared', bool_or(shared), 'dead', sum(dead))
       from unnest($1::int[]) id, json_to_record(rowcall.retry_early(id, $2)) r(due int, shared boolean, dead int)`,
      [ids, workerId],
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
