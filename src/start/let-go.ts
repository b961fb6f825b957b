import type { WorkerCore } from "../core/6-worker/worker.ts";
import { sleep } from "../core/common/time.ts";
import { installHandlers } from "../core/install/install.ts";
import { LEFT_OUT } from "../core/install/left-out.ts";
import { type Registration, readRegistrations } from "../core/install/registry.ts";

/**
 * In a rolling deploy, older workers still follow the tables that this code has taken out of a list. This waits until
 * they are gone, and installs again so that those tables are no longer captured.
 */
export async function letGoOfTables(
  { context, handlers }: WorkerCore,
  followed: readonly Registration[],
): Promise<void> {
  const { database, sql, logger, lease, outages, stopping } = context;
  const own = new Map(handlers.map(({ context: { handler } }) => [handler.name, handler]));

  for (let awaited = followed; awaited.length > 0; ) {
    await sleep(lease.ms / 5, stopping);
    if (stopping.aborted) return;
    try {
      const now = await readRegistrations(sql);
      const still = awaited.filter(({ id }) =>
        now.some((one) => one.id === id && one.leftOut && one.workers > 0),
      );
      const freed = awaited.filter((one) => !still.includes(one));
      const due = [...own.values()].filter(({ name }) => freed.some((one) => one.name === name));
      if (due.length > 0) {
        const { warnings } = await installHandlers(database, due, {
          by: "running worker",
          logger,
          signal: stopping,
        });
        for (const { code, message } of warnings) if (code === LEFT_OUT) logger.warn({ code }, message);
      }
      awaited = still;
    } catch (error) {
      if (!stopping.aborted) outages.report(error);
    }
  }
}
