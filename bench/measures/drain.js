import { withArena } from "../arena.js";

const drain =
  (name, rows, options = {}, workers = 1) =>
  (server) =>
    withArena(server, name, options, async (arena) => {
      await arena.fill(rows, options.key);
      await arena.settle();
      const consumer = await arena.start(workers);
      const { startedAt, lastAt } = await arena.arrived(rows);
      const seconds = (lastAt - startedAt) / 1000;
      return { "events/s": rows / seconds, seconds, "peak MB": (await consumer.ask("usage")).maxRSS / 1024 };
    });

const PEERS = ["graphile-worker, tuned", "pg-boss"];
const UNORDERED = "graphile-worker, tuned, in no order";

export const backlog = {
  title: "Drain a backlog of 100,000 inserts",
  columns: ["events/s"],
  entries: {
    ...Object.fromEntries(["Rowcall", ...PEERS, "plain select"].map((name) => [name, drain(name, 100_000)])),
    "graphile-worker, per-row add_job (10,000 events)": drain("graphile-worker, per-row add_job", 10_000),
    "Rowcall, a transaction for each event (10,000 events)": drain("Rowcall", 10_000, { transaction: true }),
  },
  targets: (of) => [
    {
      what: "Backlog, against the fastest peer",
      value: of("Rowcall") / Math.max(...PEERS.map((peer) => of(peer))),
      unit: "x",
      atLeast: 2,
    },
  ],
};

export const ordered = {
  title: "The same, in order over 1,000 keys",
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
  targets: (of) => [
    {
      what: "Ordered backlog, against tuned graphile-worker in no order",
      value: of("Rowcall") / of(UNORDERED),
      unit: "x",
      atLeast: 0.5,
    },
  ],
};

export const million = {
  title: "One large transaction",
  columns: ["seconds", "peak MB"],
  entries: { "100,000 events": drain("Rowcall", 100_000), "1,000,000 events": drain("Rowcall", 1_000_000) },
  targets: (of) => [
    {
      what: "Time for 1,000,000 events, against 100,000",
      value: of("1,000,000 events") / of("100,000 events"),
      unit: "x",
      atMost: 12,
    },
    {
      what: "The worker's memory meanwhile",
      value: of("1,000,000 events", "peak MB"),
      unit: " MB",
      atMost: 250,
    },
  ],
};

export const waiting = {
  title: "A handler that waits 50 ms, with concurrency 10",
  columns: ["events/s"],
  entries: { "Two workers": drain("Rowcall", 4000, { waitMs: 50 }, 2) },
  targets: (of) => [
    {
      what: "A 50 ms handler on two workers, against the 400/s that concurrency allows",
      value: of("Two workers") / 400,
      unit: "x",
      atLeast: 0.85,
    },
  ],
};
