import { withArena } from "../arena.js";
import { now } from "../stats.js";
import { timeLive } from "./latency.js";

const ROWS = 100_000;
/** A drain of a second or so varies too much from round to round. */
const TIMED = 300_000;
const LIVE = 200;

/** How a running handler fares on 1,000 healthy keys once `obstruct` has put a backlog beside them. */
const beside = (options, obstruct) => (server) =>
  withArena(server, "Rowcall", { order: { by: ["key"] }, ...options }, async (arena) => {
    const consumer = await arena.start();
    await obstruct?.(arena);
    const first = await timeLive(arena, consumer, { rows: 1, perSecond: 1000 });
    // These rows warm the worker up.
    await arena.fill(ROWS);
    await arena.arrived(1 + ROWS);
    await arena.settle();
    const live = await timeLive(arena, consumer, { rows: LIVE, perSecond: 100, before: 1 + ROWS });
    await arena.fill(TIMED);
    const committedAt = now();
    const { lastAt } = await arena.arrived(1 + ROWS + LIVE + TIMED);
    return {
      "events/s": TIMED / ((lastAt - committedAt) / 1000),
      ...live,
      "first event ms": first["p50 ms"],
    };
  });

const [FREE, KEY, HANDLER] = ["Nothing waiting", "100,000 behind a failing key", "100,000 in a slow handler"];

export const isolation = {
  title: "Healthy keys, beside a backlog that cannot move",
  columns: ["events/s", "p50 ms", "p99 ms", "first event ms"],
  entries: {
    [FREE]: beside({}),
    [KEY]: beside({}, (arena) => arena.fill(ROWS, "-1")),
    [HANDLER]: beside({ slowNeighbour: true }, (arena) => arena.fill(ROWS, "n", "item1")),
  },
};

export const overtaking = {
  title: "A handler that waits 500 ms, with 100,000 events behind a failing key",
  columns: ["first event ms"],
  entries: {
    "A healthy key's event, just after them": (server) =>
      withArena(server, "Rowcall", { order: { by: ["key"] }, waitMs: 500 }, async (arena) => {
        const consumer = await arena.start();
        await arena.fill(ROWS, "-1");
        return {
          "first event ms": (await timeLive(arena, consumer, { rows: 1, perSecond: 1000 }))["p50 ms"],
        };
      }),
  },
};
