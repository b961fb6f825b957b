import { withArena } from "../arena.js";
import { timeLive } from "./latency.js";

const BATCH = 100_000;
const WARM_UP = 300;

/** The handler skips the rows that fill the log, as one does that has finished them. */
export const logOf = (events) => (server) =>
  withArena(server, "Rowcall", {}, async (arena) => {
    for (let left = events; left > 0; left -= BATCH) {
      await arena.fill(Math.min(left, BATCH));
      await arena.query("truncate item");
    }
    await arena.settle();
    const { rows } =
      await arena.query(`select count(*)::int as count, pg_table_size('rowcall.event')::float8 as table,
      pg_indexes_size('rowcall.event')::float8 as indexes from rowcall.event`);
    const [{ count, table, indexes }] = rows;
    if (count !== events) throw new Error(`The log should have ${events} events, and has ${count}.`);

    await arena.query("update rowcall.cursor set seen = pg_current_snapshot()");
    const consumer = await arena.start();
    await timeLive(arena, consumer, { rows: WARM_UP, perSecond: 200 });
    return {
      "bytes an event": (table + indexes) / events,
      "table MB": table / 1e6,
      "indexes MB": indexes / 1e6,
      ...(await timeLive(arena, consumer, { rows: 2000, perSecond: 500, before: WARM_UP })),
    };
  });

export const size = {
  title:
    "The log's size with rows of 250 bytes, and insert to handler start on top of it, at 500 inserts a second",
  columns: ["bytes an event", "table MB", "indexes MB", "p50 ms", "p99 ms"],
  entries: { "100,000 events": logOf(100_000), "10,000,000 events": logOf(10_000_000) },
};
