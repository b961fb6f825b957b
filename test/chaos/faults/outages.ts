import config from "../rowcall.config.ts";

const ROWCALL_TABLES = `select format('%I.%I', schemaname, tablename) as name from pg_tables
  where schemaname in ('rowcall', 'rowcall_jobs') order by 1`;

/** The faults that take away a worker, its connections, the server or one of Rowcall's tables. */
export function outages({ workers, writers, connections, cluster, asAdmin, asOwner }) {
  const someone = (random) => workers[random(workers.length)];
  return [
    { name: "kill -9", strike: (random) => someone(random).kill() },
    { name: "freeze", strike: (random) => someone(random).freeze(500 + random(5000)) },
    { name: "cut connections", strike: (random) => connections.cut(() => random(2) === 0) },
    {
      name: "terminated backends",
      strike: () =>
        writers.excuse(() =>
          asAdmin(
            "select pg_terminate_backend(pid) from pg_stat_activity where backend_type = 'client backend' and pid <> pg_backend_pid()",
          ),
        ),
    },
    {
      name: "Postgres crash",
      lane: "server",
      strike: () => writers.excuse(() => cluster.halt("immediate").then(() => cluster.resume())),
    },
    {
      name: "long lock",
      weight: 3,
      async strike(random) {
        const tables = await asOwner(ROWCALL_TABLES);
        const { name } = tables[random(tables.length)];
        const ms = config.leaseMs + 1000 + random(random(5) === 0 ? 15_000 : 4000);
        // If another fault ends this session, the lock is taken again for what is left of its time.
        await asOwner(`lock table ${name}; select pg_sleep_until(to_timestamp(${(Date.now() + ms) / 1000}))`);
      },
    },
  ].map((fault) => ({ weight: 2, ...fault }));
}
