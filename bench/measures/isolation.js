import { setTimeout } from "node:timers/promises";
import { withArena } from "../arena.js";
import { now } from "../stats.js";
import { timeLive } from "./latency.js";

const ROWS = 100_000;
const LIVE = 200;

/** How a running handler fares on 1,000 healthy keys once `obstruct` has put a backlog beside them. */
const beside = (options, obstruct) => (server) =>
  withArena(server, "Rowcall", { order: { by: ["key"] }, ...options }, async (arena) => {
    const consumer = await arena.start();
    await obstruct?.(arena);
    // These rows warm the worker up, and arrive only after it has read past the obstruction.
    await arena.fill(ROWS);
    await arena.arrived(ROWS);
    await arena.settle();
    await arena.fill(ROWS);
    const committedAt = now();
    const { lastAt } = await arena.arrived(2 * ROWS);
    await setTimeout(200);
    const live = await timeLive(arena, consumer, { rows: LIVE, perSecond: 100, before: 2 * ROWS });
    return { "events/s": ROWS / ((lastAt - committedAt) / 1000), ...live };
  });

const [FREE, KEY, HANDLER] = ["Nothing waiting", "100,000 behind a failing key", "100,000 in a slow handler"];

export const isolation = {
  title: "Healthy keys, beside a backlog that cannot move",
  columns: ["events/s", "p50 ms", "p99 ms"],
  entries: {
    [FREE]: beside({}),
    [KEY]: beside({}, (arena) => arena.fill(ROWS, "-1")),
    [HANDLER]: beside({ slowNeighbour: true }, (arena) => arena.fill(ROWS, "n", "item1")),
  },
  targets: (of) => [
    { what: "Other keys' rate, beside a failing key", value: of(KEY) / of(FREE), unit: "x", atLeast: 0.8 },
    {
      what: "Other handlers' rate, beside a slow one",
      value: of(HANDLER) / of(FREE),
      unit: "x",
      atLeast: 0.8,
    },
    {
      what: "Live events beside either, at p99",
      value: Math.max(of(KEY, "p99 ms"), of(HANDLER, "p99 ms")),
      unit: " ms",
      atMost: 100,
    },
  ],
};
