// In a backlog, a job keeps one connection from call to call. None of that may show.
import pg from "pg";
import { describe, expect, onTestFinished, test } from "vitest";
import { install, listDeadLetters, startWorker } from "../../src/index.ts";
import { database, gate, range, recorder, sorted, T, until } from "../support/database.ts";
import { startProxy } from "../support/proxy.ts";

const ROWS = 400;
const HANDLERS_SESSIONS = `select from pg_stat_activity
  where datname = current_database() and application_name like 'rowcall handler%'`;

async function drain(db, handlers, options) {
  await install({ ...db.config, handlers: [handlers].flat() });
  await db.sql(`insert into t select generate_series(1, ${ROWS})`);
  const worker = await db.start(handlers, options);
  await worker.idle();
  return worker;
}

describe.each([false, true])("with transaction: %s", (transaction) => {
  test("calls share a connection and nothing of its session, and each write has its cause", async () => {
    const db = await database(`${T}; create table copy (id int primary key)`);
    const [names, leaks] = [new Set(), []];
    const writer = recorder({
      transaction,
      concurrency: 1,
      async handle({ row }, { db }) {
        const { rows } = await db.query(
          `with copied as (insert into public.copy values ($1))
           select current_setting('application_name') as name, nullif(current_setting('app.tenant', true), '') as tenant,
             exists (select from pg_locks where locktype = 'advisory' and objid = 42 and pid = pg_backend_pid()) as locked,
             set_config('app.tenant', 'a', false), pg_advisory_lock(42)`,
          [row.id],
        );
        names.add(rows[0].name);
        if (rows[0].tenant || rows[0].locked) leaks.push(row.id);
      },
    });
    const reader = recorder({ name: "reader", table: "public.copy" });
    await drain(db, [writer.handler, reader.handler]);
    expect(names.size).toBeLessThan(ROWS / 2);
    expect(leaks).toEqual([]);
    expect(reader.events.map(({ causedBy }) => causedBy)).toEqual(Array(ROWS).fill("h"));
    expect(await db.sql(HANDLERS_SESSIONS)).toEqual([]);
  });

  test("a query that fails takes no other with it, and its stack has the handler's line", async () => {
    const db = await database(`${T}; create table copy (id int check (id % 50 <> 0))`);
    const { handler } = recorder({
      transaction,
      retry: { attempts: 1 },
      handle: async function copyRow({ row }, { db }) {
        await db.query("insert into public.copy values ($1)", [row.id]);
      },
    });
    await drain(db, handler);
    expect(sorted(await db.column("select id from copy"))).toEqual(range(ROWS).filter((id) => id % 50));
    expect((await listDeadLetters(db.config)).map(({ errors }) => errors[0].stack)).toEqual(
      Array(ROWS / 50).fill(expect.stringContaining("copyRow")),
    );
  });

  test("a slow handler's backlog does not keep the only connection from another handler", async () => {
    const db = await database(`${T}; create table urgent (id int primary key)`);
    const slow = recorder({
      transaction,
      handle: (_, { db }) => db.query("select pg_sleep(0.002)"),
      concurrency: 1,
    });
    const waited = [];
    const urgent = recorder({
      name: "urgent",
      table: "public.urgent",
      async handle(_, { db }) {
        const before = slow.events.length;
        await db.query("select");
        waited.push(slow.events.length - before);
      },
    });
    await db.start([slow.handler, urgent.handler], { poolSize: 2 });
    await db.sql("insert into t select generate_series(1, 20000)");
    await until(() => slow.events.length > 100);
    for (const id of range(5)) {
      await db.sql(`insert into urgent values (${id})`);
      await until(() => waited.length === id);
    }
    expect(Math.max(...waited)).toBeLessThan(20);
  });
});

test("each transaction of a backlog can set its own isolation level", async () => {
  const db = await database();
  const levels = [];
  const { handler } = recorder({
    transaction: true,
    concurrency: 1,
    retry: { attempts: 1 },
    async handle({ row }, { db }) {
      await db.query(`set transaction isolation level ${row.id % 2 ? "serializable" : "read committed"}`);
      levels.push((await db.query("show transaction_isolation")).rows[0].transaction_isolation);
    },
  });
  await drain(db, handler);
  expect(levels).toEqual(range(ROWS).map((id) => (id % 2 ? "serializable" : "read committed")));
});

test("no connection is kept while a handler waits for something else", async () => {
  const db = await database();
  const [waiting, waited] = [gate(), gate()];
  const { handler } = recorder({
    async handle(_, { db }) {
      for (const _ of range(10)) await db.query("select");
      waiting.open();
      await waited.opened;
    },
  });
  await db.start(handler);
  await db.sql("insert into t values (1)");
  await waiting.opened;
  await expect.poll(() => db.sql(HANDLERS_SESSIONS), { timeout: 10_000 }).toEqual([]);
  waited.open();
});

test("a transaction that a query's later statement begins is committed, and not left open", async () => {
  const db = await database(`${T}; create table copy (id int)`);
  const { handler } = recorder({
    handle: ({ row }, { db }) => db.query(`select; begin; insert into public.copy values (${row.id})`),
  });
  await drain(db, handler);
  expect(sorted(await db.column("select id from copy"))).toEqual(range(ROWS));
});

test("a write whose connection was cut cannot commit", async () => {
  const db = await database(`${T}; create table copy (attempt int)`);
  const proxy = await startProxy(db.url);
  onTestFinished(() => proxy.close());
  const holder = await db.connect();
  await holder.query("begin; lock table copy");
  const { handler } = recorder({
    handle: ({ attempt }, { db }) => db.query("insert into public.copy values ($1)", [attempt]),
  });
  await db.start(handler, { databaseUrl: proxy.url });
  await db.sql("insert into t values (1)");
  await until(() => db.value("select true from pg_locks where relation = 'copy'::regclass and not granted"));
  // The worker cannot end the session either.
  proxy.close();
  await holder.query("commit");
  await until(async () => (await db.sql(HANDLERS_SESSIONS)).length === 0);
  expect(await db.sql("select from copy")).toEqual([]);
});

test("a job that has stopped querying still lets the event loop turn", async () => {
  const db = await database();
  let [turns, atQuery, atEnd] = [0, 0, 0];
  const ticking = setInterval(() => turns++, 1);
  onTestFinished(() => clearInterval(ticking));
  const { handler } = recorder({
    concurrency: 1,
    async handle({ row }, { db }) {
      if (row.id === 3000) atQuery = await db.query("select").then(() => turns);
      if (row.id <= 3000 || row.id > 3020) return;
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 10);
      atEnd = turns;
    },
  });
  const worker = await db.start(handler);
  await db.sql("insert into t select generate_series(1, 4000)");
  await worker.idle();
  expect(atEnd - atQuery).toBeGreaterThan(10);
});

test("what the application's pool sets at each loan is there for every call", async () => {
  const db = await database();
  const pool = new pg.Pool({ connectionString: db.url }).on("error", () => {});
  pool.on("acquire", (client) => void client.query("set app.tenant = 'a'").catch(() => {}));
  onTestFinished(() => pool.end());
  const tenants = new Set();
  const { handler } = recorder({
    handle: async (_, { db }) =>
      tenants.add((await db.query("select current_setting('app.tenant', true) as t")).rows[0].t),
  });
  const worker = await startWorker({ pool, logger: db.config.logger, handlers: [handler] });
  onTestFinished(() => worker.stop());
  await db.sql(`insert into t select generate_series(1, ${ROWS})`);
  await worker.idle();
  expect([...tenants]).toEqual(["a"]);
});

test("the stack of a live event's query has the handler's line, though nothing awaits it", async () => {
  const db = await database();
  const divide = (_, { db }) => db.query("select 1 / 0");
  const worker = await db.start(recorder({ retry: { attempts: 1 }, handle: divide }).handler);
  await db.sql("insert into t values (1)");
  await worker.idle();
  expect((await listDeadLetters(db.config))[0].errors[0].stack).toMatch(/at divide /);
});
