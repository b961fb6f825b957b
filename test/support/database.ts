import { randomBytes } from "node:crypto";
import pg from "pg";
import { pino } from "pino";
import { inject, onTestFinished } from "vitest";
import { defineHandler, startWorker, status } from "../../src/index.ts";
import { AWKWARD, creating, ORDINARY_SESSION } from "./awkward.ts";
import { startCluster } from "./cluster.ts";

export const T = "create table t (id int primary key, v text)";

/** The settings of a test's own connection, which is ordinary even where the database is not. */
const own = (url, awkward) => ({ connectionString: url, ...(awkward && { options: ORDINARY_SESSION }) });

async function runOn(connection, ...statements) {
  const client = new pg.Client(connection);
  await client.connect();
  try {
    const results = [];
    for (const statement of statements) results.push(await client.query(statement));
    return results.at(-1).rows;
  } finally {
    await client.end();
  }
}

export const withUrl = (url, parts) => Object.assign(new URL(url), parts).href;

/** A server for one test to crash or configure. */
export async function ownCluster(settings) {
  const cluster = await startCluster(settings);
  onTestFinished(() => cluster.close());
  return cluster;
}

/**
 * A new database, owned by an ordinary role, and the things that a test does with it. A test whose text
 * LATIN1 cannot hold passes `encoding: "UTF8"`.
 */
export async function database(
  schema = T,
  { cluster, name = `t${randomBytes(6).toString("hex")}`, awkward = AWKWARD, encoding } = {},
) {
  const clusterUrl = cluster?.url ?? inject("clusterUrl");
  await runOn(clusterUrl, ...creating(name, { awkward, encoding }));
  const adminUrl = withUrl(clusterUrl, { pathname: name });
  const url = withUrl(adminUrl, { username: name, password: "secret" });
  const pool = new pg.Pool({ ...own(url, awkward), max: 5 }).on("error", () => {});
  const logs = [];
  const logger = pino({}, { write: (line) => logs.push(JSON.parse(line)) });
  const config = { databaseUrl: url, logger };
  const workers = [];
  const clients = [];

  onTestFinished(async ({ task }) => {
    if (task.result?.state === "fail") console.error(logs.filter(({ level }) => level > 30).slice(0, 8));
    await Promise.all(clients.map((client) => client.end()));
    await Promise.allSettled(workers.map((worker) => worker.stop()));
    await pool.end();
    if (!cluster) await runOn(clusterUrl, `drop database ${name} with (force)`);
  });
  if (schema) await pool.query(schema);

  const sql = async (text, values) => [await pool.query(text, values)].flat().at(-1).rows;
  return {
    name,
    url,
    adminUrl,
    pool,
    config,
    logs,
    sql,
    version: Number((await sql("show server_version_num"))[0].server_version_num),
    value: async (text, values) => Object.values((await sql(text, values))[0] ?? {})[0],
    column: async (text, values) => (await sql(text, values)).map((row) => Object.values(row)[0]),
    admin: (...statements) => runOn(own(adminUrl, awkward), ...statements),
    logged: (pattern) => logs.filter(({ msg }) => pattern.test(msg)),
    status: async (handler = "h") => (await status(config)).handlers.find(({ name }) => name === handler),
    async connect(to = url) {
      const client = new pg.Client(own(to, awkward)).on("error", () => {});
      await client.connect();
      clients.push(client);
      return client;
    },
    async start(handlers, options = {}) {
      const worker = await startWorker({ ...config, handlers: [handlers].flat(), ...options });
      workers.push(worker);
      return worker;
    },
    /** Resolves once writers are being asked to notify. */
    async listening() {
      const armed = `select from pg_locks where locktype = 'advisory' and mode = 'ExclusiveLock' and objid = 0
        and database = (select oid from pg_database where datname = current_database())`;
      await until(async () => (await sql(armed)).length > 0);
    },
  };
}

export const ALL_OPS = ["insert", "update", "delete"];

/** A handler named "h" on `t` that keeps each event for which its `handle`, if any, returned. */
export function recorder({ handle, ...options } = {}) {
  const events = [];
  const handler = defineHandler({
    name: "h",
    table: AWKWARD ? "public.t" : "t",
    ...options,
    async handle(event, ctx) {
      await handle?.(event, ctx);
      events.push(event);
    },
  });
  return {
    handler,
    events,
    ids: () => events.map(({ row }) => row.id),
    values: () => events.map(({ row }) => row.v),
  };
}

export async function until(condition, timeoutMs = 45_000) {
  const deadline = Date.now() + timeoutMs;
  for (;;) {
    const result = await condition();
    if (result) return result;
    if (Date.now() > deadline) throw new Error(`Timed out waiting for ${condition}`);
    await new Promise((resolve) => setTimeout(resolve, 10));
  }
}

/** A promise that a test resolves when it chooses, and at its end at the latest. */
export function gate() {
  let open = () => {};
  const opened = new Promise((resolve) => {
    open = resolve;
  });
  onTestFinished(() => open());
  return { opened, open };
}

export const range = (count, from = 1) => Array.from({ length: count }, (_, at) => at + from);
export const sorted = (numbers) => [...numbers].sort((a, b) => a - b);
