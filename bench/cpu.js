import { readFile } from "node:fs/promises";
import { setTimeout } from "node:timers/promises";
import { now } from "./stats.js";

const SECONDS = 15;

/** On Linux, notes the CPU time so far of each Postgres process that serves the worker. One that has ended keeps its last. */
async function noteBackends(arena, msByPid) {
  if (process.platform !== "linux") return;
  const { rows } = await arena.query(
    "select pid from pg_stat_activity where application_name like 'rowcall%'",
  );
  for (const { pid } of rows) {
    const text = await readFile(`/proc/${pid}/schedstat`, "utf8").catch((error) => {
      if (error.code !== "ENOENT" && error.code !== "ESRCH") throw error;
    });
    if (text) msByPid.set(pid, Number.parseInt(text, 10) / 1e6);
  }
}

/** The share of one core that a worker with nothing to do takes, over a time that includes one pruning. */
export async function idleCpu(arena, consumer) {
  const msByPid = new Map();
  const cpuMs = async () => {
    await noteBackends(arena, msByPid);
    const { userCPUTime, systemCPUTime } = await consumer.ask("usage");
    return [(userCPUTime + systemCPUTime) / 1000, [...msByPid.values()].reduce((a, b) => a + b, 0)];
  };
  // V8 tidies its heap once, about 15 s after the start.
  await setTimeout(20_000);
  const [startedAt, before] = [now(), await cpuMs()];
  // The worker's pools open and close connections meanwhile.
  for (let second = 0; second < SECONDS; second++) {
    await setTimeout(1000);
    await noteBackends(arena, msByPid);
  }
  const [worker, postgres] = (await cpuMs()).map((ms, at) => (100 * (ms - before[at])) / (now() - startedAt));
  return { "worker %": worker, "Postgres %": postgres };
}
