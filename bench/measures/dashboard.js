import { setTimeout } from "node:timers/promises";
import { freePort } from "../../dist/src/embedded/postgres.js";
import { withArena } from "../arena.js";
import { now } from "../stats.js";

const EVENTS = 1_000_000;
/** The server gives the last overview again for up to this long, if that was slow. */
const SHARED_MS = 5000;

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
    const overview = () => timed("overview", ({ handlers }) => (handlers[0].pending === EVENTS) === paused);
    const lookup = () => timed("history?table=item&key=1", ({ changes }) => changes.length === 1);
    const isSummarized = async () =>
      (await arena.query("select sum(events) > $1 as done from rowcall.summary", [0.995 * EVENTS])).rows[0]
        .done;

    const first = { "first overview ms": await overview(), "first row lookup ms": await lookup() };
    await setTimeout(SHARED_MS);
    while (!(await isSummarized())) await setTimeout(100);
    return { "overview ms": await overview(), "row lookup ms": await lookup(), ...first };
  });
};

export const dashboard = {
  title:
    "The dashboard, with 1,000,000 events in the log: once they are summarized, and as soon as the worker has started or drained them",
  columns: ["overview ms", "row lookup ms", "first overview ms", "first row lookup ms"],
  entries: { "All finished": browsing(false), "All pending": browsing(true) },
};
