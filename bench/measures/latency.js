import { setTimeout } from "node:timers/promises";
import { withArena } from "../arena.js";
import { now, percentile } from "../stats.js";

/** Inserts rows on schedule, however long each takes, and gives their times to the handler. */
export async function timeLive(arena, consumer, { rows, perSecond, before = 0, handlers = 1 }) {
  const startedAt = now();
  const inserts = [];
  for (let n = 0; n < rows; n++) {
    // A fixed interval would fall in step with a contender's own timers, for better or worse.
    const waitMs = startedAt + ((n + ((n * 0.618) % 1) / 2) * 1000) / perSecond - now();
    if (waitMs > 0) await setTimeout(waitMs);
    inserts.push(arena.insertTimed());
  }
  await Promise.all(inserts);
  await arena.arrived((before + rows) * handlers);
  const latencies = await consumer.ask("latencies");
  return { "p50 ms": percentile(latencies, 0.5), "p99 ms": percentile(latencies, 0.99) };
}

const WARM_UP = 300;
const latency = (name, load) => (server) =>
  withArena(server, name, { handlers: load.handlers }, async (arena) => {
    const consumer = await arena.start();
    await setTimeout(500);
    await timeLive(arena, consumer, { ...load, rows: WARM_UP, perSecond: load.handlers ? 50 : 200 });
    return timeLive(arena, consumer, { ...load, before: WARM_UP });
  });

const GRAPHILE = ["graphile-worker, tuned", "graphile-worker, per-row add_job"];
const entries = (load, peers = [...GRAPHILE, "bare pg_notify"]) =>
  Object.fromEntries(["Rowcall", ...peers].map((name) => [name, latency(name, load)]));

export const idle = {
  title: "Insert to handler start, when idle (40 inserts a second)",
  columns: ["p50 ms", "p99 ms"],
  entries: entries({ rows: 200, perSecond: 40 }),
};

export const fanOut = {
  title: "The same with 20 handlers on the table, or 20 jobs for each row (10 inserts a second)",
  columns: ["p50 ms", "p99 ms"],
  entries: entries({ rows: 100, perSecond: 10, handlers: 20 }, GRAPHILE),
};

export const steady = {
  title: "Insert to handler start, at 500 inserts a second",
  columns: ["p50 ms", "p99 ms"],
  entries: entries({ rows: 2000, perSecond: 500 }),
};
