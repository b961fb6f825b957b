import { setTimeout } from "node:timers/promises";
import { withArena } from "../arena.js";
import { now, percentile } from "../stats.js";

/** Inserts rows on schedule, however long each takes, and gives their times to the handler. */
export async function timeLive(arena, consumer, { rows, perSecond, before = 0 }) {
  const startedAt = now();
  const inserts = [];
  for (let n = 0; n < rows; n++) {
    // A fixed interval would fall in step with a contender's own timers, for better or worse.
    const waitMs = startedAt + ((n + ((n * 0.618) % 1) / 2) * 1000) / perSecond - now();
    if (waitMs > 0) await setTimeout(waitMs);
    inserts.push(arena.insertTimed());
  }
  await Promise.all(inserts);
  await arena.arrived(before + rows);
  const latencies = await consumer.ask("latencies");
  return { "p50 ms": percentile(latencies, 0.5), "p99 ms": percentile(latencies, 0.99) };
}

const WARM_UP = 300;
const latency = (name, load) => (server) =>
  withArena(server, name, {}, async (arena) => {
    const consumer = await arena.start();
    await setTimeout(500);
    await timeLive(arena, consumer, { rows: WARM_UP, perSecond: 200 });
    return timeLive(arena, consumer, { ...load, before: WARM_UP });
  });

const GRAPHILE = ["graphile-worker, tuned", "graphile-worker, per-row add_job"];
const entries = (load) =>
  Object.fromEntries(["Rowcall", ...GRAPHILE, "bare pg_notify"].map((name) => [name, latency(name, load)]));

export const idle = {
  title: "Insert to handler start, when idle (40 inserts a second)",
  columns: ["p50 ms", "p99 ms"],
  entries: entries({ rows: 200, perSecond: 40 }),
  targets: (of) => [
    {
      what: "Idle latency at p50, against graphile-worker",
      value: of("Rowcall") / Math.min(...GRAPHILE.map((name) => of(name))),
      unit: "x",
      atMost: 1.5,
    },
  ],
};

export const steady = {
  title: "Insert to handler start, at 500 inserts a second",
  columns: ["p50 ms", "p99 ms"],
  entries: entries({ rows: 2000, perSecond: 500 }),
  targets: () => [],
};
