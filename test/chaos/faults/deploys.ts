import { setTimeout } from "node:timers/promises";
import { isRollback, kindsOf } from "../releases.ts";
import config from "../rowcall.config.ts";
import { waitFor } from "../wait.ts";

/** Rolling deploys, each of the next release. They keep `in_force` to what the handler is sure to be given. */
export function deploys({ workers, install, asOwner, signal }) {
  let release = 0;
  const pause = (ms) => setTimeout(ms, undefined, { signal });
  const promise = (kinds) => asOwner("update in_force set kinds = $1", [kinds]);

  /** Pending events are judged by the new options, so those that they will not want must be finished first. */
  async function withdraw(kinds) {
    await promise(kinds);
    const [{ now }] = await asOwner("select clock_timestamp()::text as now");
    const finished = `select from rowcall.status
      where name = 'deployed' and statement_timestamp() - lag_seconds * interval '1 s' > $1`;
    await waitFor(
      "a narrowing handler's events",
      async () => (await asOwner(finished, [now])).length,
      signal,
    );
  }

  async function start(worker) {
    signal.throwIfAborted();
    worker.start(release);
    await waitFor(`a worker of release ${release}`, () => worker.ready, signal);
  }

  async function deploy(random, { crashes }) {
    const [before, after] = [kindsOf(release), kindsOf(++release)];
    const kept = before.filter((kind) => after.includes(kind));
    if (kept.length < before.length) await withdraw(kept);
    if (isRollback(release)) await install(release);

    for (const [at, worker] of workers.entries()) {
      await worker.stop(random(2) ? "SIGTERM" : "SIGKILL");
      await start(worker);
      if (at > 0) continue;
      await promise(after);
      await pause(500 + random(1500));
      if (!crashes) continue;
      // Only old code is left: one worker that runs on, and one that restarts once the new one's lease is over.
      await worker.stop("SIGKILL");
      await pause(config.leaseMs + 1000);
      workers.at(-1).kill();
      await pause(3000 + random(2000));
      await start(worker);
    }
  }

  return [
    { name: "deploy", lane: "deploys", strike: (random) => deploy(random, { crashes: false }) },
    { name: "deploy that crashes", lane: "deploys", strike: (random) => deploy(random, { crashes: true }) },
  ];
}
