import { readFileSync } from "node:fs";
import { setTimeout } from "node:timers/promises";
import { withArena } from "../arena.js";
import { now } from "../stats.js";

const NAME = "50 handlers on 50 tables";

/** CPU milliseconds so far of the worker and, on Linux, of the Postgres processes that serve it. */
async function cpuMs(consumer, backends) {
  const { userCPUTime, systemCPUTime } = await consumer.ask("usage");
  const nanoseconds = backends.map(({ pid }) =>
    Number.parseInt(readFileSync(`/proc/${pid}/schedstat`, "utf8"), 10),
  );
  return [(userCPUTime + systemCPUTime) / 1000, nanoseconds.reduce((a, b) => a + b, 0) / 1e6];
}

export const rest = {
  title: "Idle, as a share of one core",
  columns: ["worker %", "Postgres %"],
  entries: {
    [NAME]: (server) =>
      withArena(server, "Rowcall", { handlers: 50, tables: 50 }, async (arena) => {
        const consumer = await arena.start();
        // V8 tidies its heap once, about 15 s after the start.
        await setTimeout(20_000);
        const { rows } = await arena.query(
          "select pid from pg_stat_activity where application_name like 'rowcall%'",
        );
        const backends = process.platform === "linux" ? rows : [];
        const [startedAt, before] = [now(), await cpuMs(consumer, backends)];
        await setTimeout(15_000);
        const [worker, postgres] = (await cpuMs(consumer, backends)).map(
          (ms, at) => (100 * (ms - before[at])) / (now() - startedAt),
        );
        return { "worker %": worker, "Postgres %": postgres };
      }),
  },
  targets: (of) => [
    {
      what: "Idle with 50 handlers, worker and Postgres together",
      value: of(NAME) + of(NAME, "Postgres %"),
      unit: "% of a core",
      atMost: 1,
    },
  ],
};
