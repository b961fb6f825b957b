import { QUEUE_SCHEMA } from "../core/4-queue/graphile.ts";
import { rule } from "../core/common/check.ts";
import { codeOf, RowcallError } from "../core/common/errors.ts";
import { createLogger } from "../core/common/logger.ts";
import { type Sql, value, withDatabase } from "../core/database/database.ts";
import { changeSchema } from "../core/install/locking.ts";
import { dropTrigger, readTriggers } from "../core/install/triggers.ts";
import { type Config, checkConfig } from "../project/config.ts";

const SCHEMAS = ["rowcall", "rowcall_capture", "rowcall_sql", QUEUE_SCHEMA];

async function refuseIfUnfinished(sql: Sql): Promise<void> {
  const unfinished = await sql
    .rows<{ name: string; pending: string; dead: string; timers: string | null }>(
      // The view of 0.1 has no such column.
      `select name, pending, dead, timers from rowcall.status s, nullif(to_json(s)->>'scheduled', '0') timers
       where pending + dead > 0 or timers is not null order by name`,
    )
    .catch((cause) => {
      if (!["42P01", "42883", "42704"].includes(codeOf(cause) ?? "")) throw cause;
      throw new RowcallError(
        "events_pending",
        "Part of Rowcall's schema is missing, so there is no telling whether events are pending. Mend it with `rowcall install`, or remove it with --force.",
        { cause },
      );
    });
  if (unfinished.length === 0) return;
  const list = unfinished.map(
    ({ name, pending, dead, timers }) =>
      `${name} has ${pending} pending${timers ? `, ${timers} scheduled` : ""} and ${dead} dead`,
  );
  throw new RowcallError(
    "events_pending",
    `Uninstalling would lose events: ${list.join("; ")}. Finish them with \`rowcall run --once\` and \`rowcall dead\`, or drop them with --force.`,
  );
}

/**
 * Removes Rowcall's triggers and schemas, or whatever part of them there is. Unless forced, it refuses while any
 * event is pending, scheduled or dead. Resolves to false if there was nothing to remove.
 */
export async function uninstall(options: Config & { force?: boolean } = {}): Promise<boolean> {
  checkConfig(options, "uninstall", { force: rule.flag });
  return withDatabase(options, async (database) => {
    const present = await value<string[]>(
      database,
      "select to_json(array(select nspname from pg_namespace where nspname = any ($1)))",
      [SCHEMAS],
    );
    if (present.length === 0) return false;
    return changeSchema(database, { logger: options.logger ?? createLogger() }, async (sql) => {
      const mayHaveEvents = !options.force && present.includes("rowcall");
      const [dependent] = await sql.rows<{ name: string }>(
        `select distinct r.ev_class::regclass::text as name
         from pg_depend d join pg_rewrite r on r.oid = d.objid join pg_class used on used.oid = d.refobjid join pg_class c on c.oid = r.ev_class
         where d.classid = 'pg_rewrite'::regclass and used.relnamespace = to_regnamespace('rowcall') and c.relnamespace <> used.relnamespace`,
      );
      if (dependent && !options.force) {
        throw new RowcallError(
          "has_dependents",
          `Uninstalling would drop the view ${dependent.name}, which reads Rowcall's. Drop it yourself, or add --force.`,
        );
      }
      // Once before locking any table, and again when no more events can come.
      if (mayHaveEvents) await refuseIfUnfinished(sql);
      for (const trigger of await readTriggers(sql))
        if (trigger.droppable) await sql.rows(dropTrigger(trigger));
      if (mayHaveEvents) await refuseIfUnfinished(sql);
      await sql.rows(`drop schema if exists ${SCHEMAS} cascade`);
      return true;
    });
  });
}
