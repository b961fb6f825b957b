import { QUEUE_SCHEMA } from "../core/4-queue/graphile.ts";
import { rule } from "../core/common/check.ts";
import { RowcallError } from "../core/common/errors.ts";
import { createLogger } from "../core/common/logger.ts";
import { withDatabase } from "../core/database/database.ts";
import { changeSchema } from "../core/install/locking.ts";
import { readInstallation } from "../core/install/schema.ts";
import { readTriggers } from "../core/install/triggers.ts";
import { type Config, checkConfig } from "../project/config.ts";

/**
 * Removes Rowcall's triggers and schemas. Unless forced, it refuses while any event is pending or dead.
 * Resolves to false if Rowcall was not installed.
 */
export async function uninstall(options: Config & { force?: boolean } = {}): Promise<boolean> {
  checkConfig(options, "uninstall", { force: rule.flag });
  return withDatabase(options, (database) =>
    changeSchema(database, { logger: options.logger ?? createLogger() }, async (sql) => {
      if (!(await readInstallation(sql))) {
        // A first install that failed may have left this behind.
        await sql.rows(`drop schema if exists ${QUEUE_SCHEMA} cascade`);
        return false;
      }

      const refuseIfUnfinished = async (): Promise<void> => {
        if (options.force) return;
        const unfinished = await sql.rows<{ name: string; pending: string; dead: string }>(
          "select name, pending, dead from rowcall.status where pending + dead > 0 order by name",
        );
        if (unfinished.length === 0) return;
        const list = unfinished.map(
          ({ name, pending, dead }) => `${name} has ${pending} pending and ${dead} dead`,
        );
        throw new RowcallError(
          "events_pending",
          `Uninstalling would lose events: ${list.join("; ")}. Finish them with \`rowcall run --once\` and \`rowcall dead\`, or drop them with --force.`,
        );
      };
      const [dependent] = await sql.rows<{ name: string }>(
        `select distinct r.ev_class::regclass::text as name
         from pg_depend d join pg_rewrite r on r.oid = d.objid join pg_class used on used.oid = d.refobjid join pg_class c on c.oid = r.ev_class
         where d.classid = 'pg_rewrite'::regclass and used.relnamespace = 'rowcall'::regnamespace and c.relnamespace <> used.relnamespace`,
      );
      if (dependent && !options.force) {
        throw new RowcallError(
          "has_dependents",
          `Uninstalling would drop the view ${dependent.name}, which reads Rowcall's. Drop it yourself, or add --force.`,
        );
      }
      // Once before locking any table, and again when no more events can come.
      await refuseIfUnfinished();
      for (const { name, table } of await readTriggers(sql))
        await sql.rows(`drop trigger "${name}" on ${table}`);
      await refuseIfUnfinished();
      await sql.rows(`drop schema rowcall, ${QUEUE_SCHEMA} cascade`);
      return true;
    }),
  );
}
