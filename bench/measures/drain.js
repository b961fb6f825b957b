import { setTimeout } from "node:timers/promises";
import { withArena } from "../arena.js";

/** The last transactions commit after their handlers have returned. */
async function written(arena, rows) {
  const count = async () => (await arena.query("select count(*)::int from result")).rows[0].count;
  for (let tries = 1; (await count()) !== rows; tries++) {
    if (tries === 100) throw new Error(`${await count()} of ${rows} inserts were made.`);
    await setTimeout(50);
  }
}

const drain =
  (name, rows, options = {}, workers = 1) =>
  (server) =>
    withArena(server, name, options, async (arena) => {
      await arena.fill(rows, options.key);
      await arena.settle();
      const consumer = await arena.start(workers);
      const { startedAt, lastAt } = await arena.arrived(rows);
      if (options.writes) await written(arena, rows);
      const seconds = (lastAt - startedAt) / 1000;
      return { "events/s": rows / seconds, seconds, "peak MB": (await consumer.ask("usage")).maxRSS / 1024 };
    });

const PEERS = ["graphile-worker, tuned", "pg-boss"];
const UNORDERED = "graphile-worker, tuned, in no order";

export const backlog = {
  title: "Drain a backlog of 100,000 inserts, with a handler that counts",
  columns: ["events/s"],
  entries: {
    ...Object.fromEntries(["Rowcall", ...PEERS, "plain select"].map((name) => [name, drain(name, 100_000)])),
    "graphile-worker, per-row add_job (10,000 events)": drain("graphile-worker, per-row add_job", 10_000),
  },
};

export const writing = {
  title: "Drain a backlog of 100,000 inserts, with a handler that makes one insert",
  columns: ["events/s"],
  entries: {
    Rowcall: drain("Rowcall", 100_000, { writes: true }),
    "Rowcall, a transaction for each event": drain("Rowcall", 100_000, { writes: true, transaction: true }),
    "Rowcall, a transaction for each batch": drain("Rowcall", 100_000, {
      writes: true,
      transaction: true,
      batches: true,
    }),
    "graphile-worker, tuned": drain("graphile-worker, tuned", 100_000, { writes: true }),
  },
};

export const ordered = {
  title: "Count a backlog of 100,000 inserts, in order over 1,000 keys",
  columns: ["events/s"],
  entries: {
    Rowcall: drain("Rowcall", 100_000, { order: { by: ["key"] }, checkOrder: true }),
    "Rowcall, with five events in a row for each key": drain("Rowcall", 100_000, {
      order: { by: ["key"] },
      checkOrder: true,
      key: "n / 5",
    }),
    [UNORDERED]: drain("graphile-worker, tuned", 100_000),
    "graphile-worker, named queues (3,000 events)": drain("graphile-worker, named queues", 3000),
  },
};

export const million = {
  title: "One large transaction",
  columns: ["seconds", "peak MB"],
  entries: { "100,000 events": drain("Rowcall", 100_000), "1,000,000 events": drain("Rowcall", 1_000_000) },
};

export const waiting = {
  title: "A handler that waits 50 ms, with concurrency 10",
  columns: ["events/s"],
  entries: { "Two workers": drain("Rowcall", 4000, { waitMs: 50 }, 2) },
};
