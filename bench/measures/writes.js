import { withArena } from "../arena.js";
import { now } from "../stats.js";

const SECONDS = 5;
const PER_ROW = "graphile-worker, per-row add_job";

const alone =
  (name, options = {}) =>
  (server) =>
    withArena(server, name, options, async (arena) => {
      await arena.settle();
      return { "commits/s": await arena.commitRate(SECONDS) };
    });

const withWorker = (name) => (server) =>
  withArena(server, name, {}, async (arena) => {
    await arena.settle();
    await arena.start();
    const rate = await arena.commitRate(SECONDS);
    const endedAt = now();
    const { lastAt } = await arena.arrived(
      (await arena.query("select count(*)::int from item")).rows[0].count,
    );
    return { "commits/s": rate, "ms behind at the end": Math.max(0, lastAt - endedAt) };
  });

export const unattended = {
  title: "Single-row commits from 16 writers, no worker running",
  columns: ["commits/s"],
  entries: {
    "no trigger": alone("no trigger"),
    "a trigger that only copies the row": alone("a trigger that only copies the row"),
    Rowcall: alone("Rowcall"),
    "Rowcall, 50 handlers on the table": alone("Rowcall", { handlers: 50 }),
    "pg-boss": alone("pg-boss"),
    [PER_ROW]: alone(PER_ROW),
  },
};

const inOneInsert = (name) => (server) =>
  withArena(server, name, {}, async (arena) => {
    await arena.settle();
    const startedAt = now();
    await arena.fill(100_000);
    return { ms: now() - startedAt };
  });

export const bulk = {
  title: "One insert of 100,000 rows, no worker running",
  columns: ["ms"],
  entries: Object.fromEntries(
    ["no trigger", "a trigger that only copies the row", "Rowcall"].map((name) => [name, inOneInsert(name)]),
  ),
};

const PEERS = [PER_ROW, `${PER_ROW}, tuned`];

export const attended = {
  title: "Single-row commits from 16 writers, with the worker running",
  columns: ["commits/s", "ms behind at the end"],
  entries: Object.fromEntries(["Rowcall", ...PEERS, "pg-boss"].map((name) => [name, withWorker(name)])),
};
