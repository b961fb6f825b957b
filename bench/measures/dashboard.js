import { freePort } from "../../dist/src/embedded/postgres.js";
import { withArena } from "../arena.js";
import { now } from "../stats.js";

const EVENTS = 1_000_000;

const browsing = (paused) => async (server) => {
  const port = await freePort();
  return withArena(server, "Rowcall", { admin: { port } }, async (arena) => {
    await arena.query("update rowcall.handler set paused = $1", [paused]);
    await arena.fill(EVENTS);
    await arena.settle();
    await arena.start();
    if (!paused) await arena.arrived(EVENTS);
    const timed = async (path, isRight) => {
      const startedAt = now();
      if (!isRight(await (await fetch(`http://127.0.0.1:${port}/api/${path}`)).json()))
        throw new Error(`${path} gave a wrong answer.`);
      return now() - startedAt;
    };
    return {
      "overview ms": await timed("overview", ({ handlers }) => (handlers[0].pending === EVENTS) === paused),
      "row lookup ms": await timed("history?table=item&key=1", ({ changes }) => changes.length === 1),
    };
  });
};

export const dashboard = {
  title: "The dashboard, with 1,000,000 events in the log",
  columns: ["overview ms", "row lookup ms"],
  entries: { "All finished": browsing(false), "All pending": browsing(true) },
  targets: () => [],
};
