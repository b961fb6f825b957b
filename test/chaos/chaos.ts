import { execFileSync } from "node:child_process";
import { readFileSync } from "node:fs";
import { setTimeout } from "node:timers/promises";
import { fileURLToPath } from "node:url";
import pg from "pg";
import { startCluster } from "../support/cluster.ts";
import { startProxy } from "../support/proxy.ts";
import { seeded } from "../support/random.ts";
import { EVERY } from "./handlers/_flaky.ts";
import { Supervised } from "./workers.ts";
import { write } from "./writers.ts";

const here = (path) => fileURLToPath(new URL(path, import.meta.url));
const HANDLERS = Object.entries(EVERY).map(([handler, every]) => ({ handler, every }));
/** Writers wait while the slowest handler is this far behind, so that faults meet both backlogs and live events. */
const MAX_BEHIND = 20_000;
const STALL_MS = 120_000;

/** The classic mistake, `id > last_id`: a transaction that was running when the cursor moved is never looked at again. */
const BROKEN_CURSOR = `create or replace function rowcall.unseen(stream bigint, seen pg_snapshot) returns setof rowcall.event
  language sql stable as 'select * from rowcall.event e where e.stream = $1 and e.xid >= pg_snapshot_xmax(seen)'`;

function faultsOf({ random, workers, proxy, cluster, query }) {
  const someone = () => workers[random(workers.length)];
  return {
    "kill -9": () => someone().kill(),
    freeze: () => someone().freeze(500 + random(5000)),
    "cut connections": () => proxy.cut(() => random(2) === 0),
    "terminated backends": () =>
      query(
        "select pg_terminate_backend(pid) from pg_stat_activity where backend_type = 'client backend' and pid <> pg_backend_pid()",
      ),
    "Postgres crash": () => cluster.halt("immediate").then(() => cluster.resume()),
  };
}

/** Writes `events` changes through `faults` faults, lets the workers finish, and returns the checker's verdict. */
export async function chaos({ events, faults, seed, breakCursor = false, report = () => {} }) {
  const cluster = await startCluster({
    fsync: "on",
    full_page_writes: "on",
    max_wal_size: "256MB",
    autovacuum_naptime: "10s",
  });
  const proxy = await startProxy(cluster.url);
  const pool = new pg.Pool({ connectionString: cluster.url, max: 2 }).on("error", () => {});
  const query = async (text, values) => {
    for (let failures = 0; ; failures++) {
      try {
        return (await pool.query(text, values)).rows;
      } catch (error) {
        if (failures > 600 || /^42/.test(error.code)) throw error;
        await setTimeout(100);
      }
    }
  };
  const workers = [];
  let over = false;
  try {
    await query(readFileSync(here("schema.sql"), "utf8"));
    const install = [here("../../dist/src/cli/main.js"), "install", "--config", here("rowcall.config.ts")];
    execFileSync(process.execPath, [...install, "--database-url", cluster.url]);
    if (breakCursor) await query(BROKEN_CURSOR);
    workers.push(...[1, 2, 3].map(() => new Supervised(proxy.url)));

    const state = { written: 0, pending: 0, faults: 0, movedAt: Date.now() };
    const look = async () => {
      const [now] = await query(`select (select coalesce(sum(version), 0)::int from counter) as written,
        (select max(pending)::int from rowcall.status) as pending`);
      if (now.written !== state.written || now.pending !== state.pending) state.movedAt = Date.now();
      if (Date.now() - state.movedAt > STALL_MS)
        throw new Error(`Nothing has moved for two minutes, with ${now.pending} pending.`);
      report(Object.assign(state, now));
    };
    // Writers keep pace with the faults, so that both last the whole run.
    const quota = () => (faults === 0 ? events : (events * Math.min(state.faults + 1, faults)) / faults);
    const enough = async () => {
      const finished = () => over || (state.written >= events && state.faults >= faults);
      while (!finished() && (state.pending > MAX_BEHIND || state.written >= quota())) await setTimeout(50);
      await setTimeout(10);
      return finished();
    };
    const writing = Promise.all([1, 2, 3, 4, 5, 6].map((n) => write(cluster.url, seeded(seed + n), enough)));

    const random = seeded(seed);
    const kinds = Object.entries(faultsOf({ random, workers, proxy, cluster, query }));
    const dealt = Object.fromEntries(kinds.map(([name]) => [name, 0]));
    let deck = [];
    while (state.faults < faults || state.written < events) {
      await setTimeout(1000);
      await look();
      if (state.faults >= faults || state.written < (events * (state.faults + 0.5)) / faults) continue;
      await setTimeout(random(1500));
      if (deck.length === 0) deck = [...kinds];
      const [[name, fault]] = deck.splice(random(deck.length), 1);
      // Counted first, so that writers are at work while it strikes.
      state.faults++;
      dealt[name]++;
      await fault();
    }
    await writing;
    do await setTimeout(1000).then(look);
    while (state.pending > 0);

    const verdicts = await query(readFileSync(here("check.sql"), "utf8"), [JSON.stringify(HANDLERS)]);
    const total = (field, of = verdicts) => of.reduce((sum, verdict) => sum + verdict[field], 0);
    const plain = verdicts.filter(({ handler }) => handler === "plain");
    return {
      events: state.written,
      faults: dealt,
      lost: total("lost"),
      doubled: total("repeated") - total("repeated", plain),
      outOfOrder: total("disordered"),
      invented: total("invented"),
      repeatedWithoutTransaction: total("repeated", plain),
      workerCrashes: workers.flatMap(({ surprises }) => surprises),
      verdicts,
    };
  } finally {
    over = true;
    await Promise.all(workers.map((worker) => worker.end()));
    proxy.close();
    await pool.end();
    await cluster.close();
  }
}
