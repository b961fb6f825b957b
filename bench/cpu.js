import { readFileSync } from "node:fs";
import { setTimeout } from "node:timers/promises";
import { now } from "./stats.js";

/** CPU milliseconds so far of the worker and, on Linux, of the Postgres processes that serve it. */
async function cpuMs(consumer, backends) {
  const { userCPUTime, systemCPUTime } = await consumer.ask("usage");
  const nanoseconds = backends.map(({ pid }) =>
    Number.parseInt(readFileSync(`/proc/${pid}/schedstat`, "utf8"), 10),
  );
  return [(userCPUTime + systemCPUTime) / 1000, nanoseconds.reduce((a, b) => a + b, 0) / 1e6];
}

/** The share of one core that a worker with nothing to do takes, over a time that includes one pruning. */
export async function idleCpu(arena, consumer) {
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
}
