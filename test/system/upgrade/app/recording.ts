import { setTimeout as sleep } from "node:timers/promises";
import pg from "pg";
import { defineHandler, PermanentError } from "rowcall";

/** Apart from `ctx.db`, so that a call is on record even if it is rolled back or loses its lease. */
const outside = new pg.Pool({ connectionString: process.env.DATABASE_URL, max: 4, allowExitOnIdle: true });

const MONTH_MS = 30 * 86_400_000;

async function meetObstacle({ table, row, attempt }) {
  while (row.version === 1) {
    const { rows } = await outside.query("select action from obstacles where tab = $1 and id = $2", [
      table,
      row.id,
    ]);
    if (rows.length === 0) return;
    if (rows[0].action === "fail") throw new Error(`failure ${attempt}`);
    if (rows[0].action === "die") throw new PermanentError(`death ${attempt}`);
    await sleep(100);
  }
}

/** A handler that notes each call in `calls`, obeys `obstacles`, and notes each success in `effects`. */
export const recording = (name, { before, ...options }) =>
  defineHandler({
    name,
    on: ["insert", "update"],
    transaction: true,
    retry: { backoffMs: (attempt) => (attempt === 1 ? 1 : MONTH_MS) },
    timeoutMs: 300_000,
    ...options,
    async handle(event, ctx) {
      const { id, version } = event.row;
      await outside.query(
        "insert into calls (handler, tab, id, version, event_id, attempt, pid) values ($1, $2, $3, $4, $5, $6, $7)",
        [name, event.table, id, version, event.id, event.attempt, process.pid],
      );
      await before?.(event, ctx);
      const takeEffect = () =>
        ctx.db.query("insert into effects (handler, id, version) values ($1, $2, $3)", [name, id, version]);
      if (options.transaction === false) {
        await meetObstacle(event);
        await takeEffect();
      } else {
        // A transaction that hangs has a write to lose or to double.
        await takeEffect();
        await meetObstacle(event);
      }
    },
  });
