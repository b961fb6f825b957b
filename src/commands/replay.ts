import { required, rule } from "../core/common/check.ts";
import { value } from "../core/database/database.ts";
import { findListed } from "../core/install/registry.ts";
import { withInstalled } from "../core/install/schema.ts";
import { type Config, checkConfig } from "../project/config.ts";
import { signalWorkers } from "./signal.ts";

/**
 * Has the workers deliver a handler's retained events since a time again, in order and with their ids,
 * before it reads on. Resolves to how many there are, before `columns` and `when` are applied.
 */
export async function replay(
  handler: string,
  options: Config & { since: Date; dryRun?: boolean },
): Promise<{ events: number }> {
  checkConfig(options, "replay", {
    since: required({
      expected: "a valid Date",
      test: (since) => since instanceof Date && !Number.isNaN(+since),
    }),
    dryRun: rule.flag,
  });
  return withInstalled(options, async (database) => {
    const ids = (await findListed(database, handler)).map(({ id }) => id);
    const { since, dryRun = false } = options;
    const events = await value<string | null>(
      database,
      `select sum(rowcall.replay(id, $2, $3))
       from (select id from rowcall.handler where id = any ($1) order by table_id offset 0) h`,
      [ids, since, dryRun],
    );
    if (!dryRun) await signalWorkers(database);
    return { events: Number(events) };
  });
}
