import pg from "pg";
import { freePort } from "../../dist/src/embedded/postgres.js";
import { inProcess, withArena } from "../arena.js";
import { median, now } from "../stats.js";

/** `use` is given a client of Postgres itself, and one of the port. */
const withClients = (use) => async (server) => {
  const port = await freePort();
  return withArena(server, "no trigger", {}, (arena) =>
    inProcess("sql-port.js", [{ url: arena.url, port }], async () => {
      await arena.fill(40_000);
      await arena.query("create table customers (like item including all); insert into customers table item");
      await arena.settle();
      const connectionStrings = [arena.url, Object.assign(new URL(arena.url), { port }).href];
      // A flush would hide the difference.
      const clients = connectionStrings.map(
        (connectionString) => new pg.Client({ connectionString, options: "-c synchronous_commit=off" }),
      );
      await Promise.all(clients.map((client) => client.connect()));
      return use(clients).finally(() => Promise.all(clients.map((client) => client.end())));
    }),
  );
};

/** The median of each client, which take turns. The first third is a warm-up. */
async function medians(clients, query, times) {
  const taken = clients.map(() => []);
  for (let n = 1; n <= times; n++) {
    for (const [at, client] of clients.entries()) {
      const startedAt = now();
      const { rowCount } = await client.query(query(n));
      taken[at].push(now() - startedAt);
      if (!rowCount) throw new Error("The query found no row.");
    }
  }
  return taken.map((all) => median(all.slice(times / 3)));
}

const comparing = (query, times = 6000) =>
  withClients(async (clients) => {
    const [direct, through] = await medians(clients, query, times);
    return { "direct ms": direct, "through the port ms": through, "added ms": through - direct };
  });
const byId = (text, name) => (n) => ({ text, name, values: [n] });

export const passedThrough = {
  title: "A query through the SQL port",
  columns: ["direct ms", "through the port ms", "added ms"],
  entries: {
    "Select a row": comparing(byId("select * from item where id = $1")),
    "The same, prepared": comparing(byId("select * from item where id = $1", "one")),
    "Update a row": comparing(byId("update item set key = 0 where id = $1")),
    "Update your own `public.customers`": comparing(
      byId("update public.customers set key = 0 where id = $1"),
    ),
    "The same, with no schema in its name": comparing(byId("update customers set key = 0 where id = $1")),
    "Select 40,000 rows (10 MB)": comparing(() => "select * from item", 30),
  },
};

export const sqlWrite = {
  title: "A write through the SQL port, to a stand-in with no delay",
  columns: ["p50 ms"],
  entries: {
    "Insert a Stripe customer": withClients(async ([, client]) => {
      const [ms] = await medians(
        [client],
        byId("insert into stripe.customers (name) values ($1) returning id"),
        300,
      );
      return { "p50 ms": ms };
    }),
  },
};
