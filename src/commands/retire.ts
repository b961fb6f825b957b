import { EVENT_COLUMNS, type EventColumns, readEvents } from "../core/1-capture/event.ts";
import { Shapes } from "../core/1-capture/shape.ts";
import { isWanted } from "../core/3-dispatch/filter.ts";
import { readKeys } from "../core/3-dispatch/key.ts";
import { rule } from "../core/common/check.ts";
import { RowcallError } from "../core/common/errors.ts";
import { createLogger } from "../core/common/logger.ts";
import type { Database, Sql } from "../core/database/database.ts";
import { applyPlan } from "../core/install/install.ts";
import { changeSchema } from "../core/install/locking.ts";
import { planInstall } from "../core/install/plan.ts";
import {
  countUnfinished,
  findRegistration,
  type Registration,
  readRegistrations,
} from "../core/install/registry.ts";
import { withInstalled } from "../core/install/schema.ts";
import { type Config, checkConfig } from "../project/config.ts";
import { signalWorkers } from "./signal.ts";

/** Runs `change` on a handler that no worker is running. */
function retire(
  name: string,
  config: Config,
  change: (sql: Sql, handler: Registration, database: Database) => Promise<void>,
): Promise<void> {
  return withInstalled(config, (database) =>
    changeSchema(database, { logger: config.logger ?? createLogger() }, async (sql) => {
      const handler = await findRegistration(sql, name);
      if (handler.workers > 0) {
        throw new RowcallError(
          "handler_running",
          `A worker is still running ${name}. Stop it or deploy without that handler, and try again. A worker that was killed counts until its lease ends.`,
        );
      }
      await change(sql, handler, database);
      await signalWorkers(sql);
    }),
  );
}

export async function forgetHandler(sql: Sql, { id, tableId }: Registration): Promise<void> {
  await sql.rows("select rowcall.forget($1)", [id]);
  await applyPlan(sql, await planInstall(sql, [], { alsoTables: [tableId] }));
}

async function bequeath(sql: Sql, shapes: Shapes, retiring: Registration, heir: Registration): Promise<void> {
  if (heir.tableId !== retiring.tableId) {
    throw new RowcallError(
      "table_changed",
      `${heir.name} watches ${heir.table}, so it cannot adopt the events that ${retiring.name} has from ${retiring.table}. Name a handler of the same table.`,
    );
  }
  await sql.rows("select rowcall.lock($1)", [heir.id]);
  const keyOf = await readKeys(sql, heir);
  await sql.rows(
    `declare owed cursor for select ${EVENT_COLUMNS} from rowcall.inheritance(${retiring.id}, ${heir.id}) e`,
  );
  for (;;) {
    const rows = await sql.rows<EventColumns>("fetch 200 from owed", undefined, { rowMode: "array" });
    if (rows.length === 0) break;
    const events = readEvents(rows, shapes).filter((event) => isWanted(heir.definition, event));
    const keys = events.map(keyOf);
    await sql.rows("select rowcall.hold($1, $2, $3)", [heir.id, events.map(({ id }) => id), keys]);
  }
  await sql.rows("close owed");
  const ids = [retiring.id, heir.id];
  await sql.rows(
    "update rowcall.dead_letter set handler_id = $2, holds_key = false where handler_id = $1",
    ids,
  );
  await sql.rows("update rowcall.failure set handler_id = $2 where handler_id = $1", ids);
}

/**
 * Gives a handler's cursor, pending events and dead letters to its new name. If that name is installed
 * already, it adopts the dead letters and the pending events from before it was installed.
 */
export async function renameHandler(from: string, to: string, config: Config = {}): Promise<void> {
  checkConfig(config, "renameHandler");
  if (!rule.text.test(to) || from === to) {
    throw new RowcallError(
      "invalid_option",
      "Give a new name for the handler that differs from its old one.",
    );
  }
  await retire(from, config, async (sql, handler, database) => {
    const heir = (await readRegistrations(sql)).find(({ name }) => name === to);
    if (!heir) {
      await sql.rows("update rowcall.handler set name = $2 where id = $1", [handler.id, to]);
      return;
    }
    await bequeath(sql, new Shapes(database.pool), handler, heir);
    await forgetHandler(sql, handler);
  });
}

/** Forgets a handler, and drops the triggers that only it needed. Unless forced, it refuses to lose events. */
export async function removeHandler(name: string, options: Config & { force?: boolean } = {}): Promise<void> {
  checkConfig(options, "removeHandler", { force: rule.flag });
  await retire(name, options, async (sql, handler) => {
    const unfinished = options.force ? 0 : await countUnfinished(sql, name);
    if (unfinished > 0) {
      throw new RowcallError(
        "events_pending",
        `${name} has ${unfinished} pending or dead ${unfinished === 1 ? "event" : "events"}. Give them to another handler with \`rowcall handler rename\`, or drop them with --force.`,
      );
    }
    await forgetHandler(sql, handler);
  });
}
