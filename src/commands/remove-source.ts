import { rule } from "../core/common/check.ts";
import { RowcallError } from "../core/common/errors.ts";
import { value } from "../core/database/database.ts";
import { readRegistrations } from "../core/install/registry.ts";
import { withInstalled } from "../core/install/schema.ts";
import { type Config, checkConfig } from "../project/config.ts";
import { named } from "../sources/engine/provider.ts";
import { PAST_GUARD } from "../sources/engine/tables.ts";
import { sourceHandlerName } from "../sources/handler.ts";
import { forgetHandler } from "./retire.ts";

/**
 * Deletes one account's rows from the synced tables, firing no handler, and forgets its source. `source` is the
 * source's name or the account's id. Resolves to the rows by table; with `dryRun`, they are only counted.
 */
export async function removeSource(
  source: string,
  options: Config & { dryRun?: boolean } = {},
): Promise<Record<string, number>> {
  checkConfig(options, "removeSource", { dryRun: rule.flag });
  return withInstalled(options, (database) =>
    database.transaction(async (sql) => {
      const known = await sql.rows<{ name: string; account: string | null }>(
        "select name, account from rowcall.source order by 1",
      );
      const { name, account } = known.find((row) => row.account === source) ?? named(known, source, "source");
      const handler = (await readRegistrations(sql)).find(
        (registered) => registered.name === sourceHandlerName(name),
      );
      if (handler?.workers && !options.dryRun) {
        throw new RowcallError(
          "source_running",
          `A worker is still syncing ${name}, and would import it again. Take it out of "sources" and deploy, or stop the worker.`,
        );
      }

      await sql.rows(`set local rowcall.capture = 'off'; select ${PAST_GUARD}`);
      const tables = await sql.rows<{ name: string }>(
        "select to_regclass(table_name)::text as name from rowcall.collection where source = $1 and to_regclass(table_name) is not null order by 1",
        [name],
      );
      const rows: Record<string, number> = {};
      for (const { name: table } of tables) {
        const chosen = `${options.dryRun ? "select from" : "delete from"} ${table} where account_id = $1${options.dryRun ? "" : " returning 1"}`;
        rows[table] = Number(
          await value(sql, `with chosen as (${chosen}) select count(*) from chosen`, [account]),
        );
      }
      if (options.dryRun) return rows;

      for (const table of ["synced_object", "seen_notice"])
        await sql.rows(`delete from rowcall.${table} where source = $1`, [name]);
      await sql.rows(
        `insert into rowcall.removed_home select rowcall.account_key(s), rowcall.home(name) from rowcall.source s
         where name = $1 and account is not null
         on conflict (account) do update set home = excluded.home`,
        [name],
      );
      await sql.rows("delete from rowcall.source where name = $1", [name]);
      if (handler) await forgetHandler(sql, [handler]);
      return rows;
    }),
  );
}
