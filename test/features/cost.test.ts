// Cost must follow the work done. These count what Postgres does, since time is too noisy to test.
import pg from "pg";
import { expect, onTestFinished, test, vi } from "vitest";
import { install } from "../../src/index.ts";
import { database, gate, ownCluster, range, recorder, sorted, T, until } from "../support/database.ts";

const BACKLOG = 30_000;
const fill = (from) => `insert into t select generate_series(${from}, ${from + BACKLOG - 1})`;

/** The entries of the log's indexes that have been read. A session reports them when it ends, at the latest. */
async function entriesRead(db, worker) {
  await worker.stop();
  const sessions = `select from pg_stat_activity where datname = current_database() and application_name like 'rowcall%'`;
  await until(async () => (await db.sql(sessions)).length === 0);
  return until(() =>
    db.value(
      "select sum(idx_tup_read)::int from pg_stat_all_indexes where relid = 'rowcall.event'::regclass",
    ),
  );
}

test.each([
  ["before the cursor last moved", true],
  ["since", false],
])("rows that an open transaction wrote %s are not read", async (_, moves) => {
  const db = await database(`${T}; create table quiet (id int primary key)`);
  const busy = range(3).map((n) => recorder({ name: `busy${n}` }));
  const quiet = recorder({ name: "quiet", table: "public.quiet" });
  const worker = await db.start([...busy, quiet].map(({ handler }) => handler));
  const open = await db.connect();
  await open.query(`begin; ${fill(100)}`);
  for (const id of range(10)) {
    await db.sql(`insert into quiet values (${id}); ${moves ? `insert into t values (${id})` : ""}`);
    await worker.idle();
  }
  expect([quiet.ids(), busy[2].ids()]).toEqual([range(10), moves ? range(10) : []]);
  expect(await db.status("busy1")).toMatchObject({ pending: 0 });
  expect(await entriesRead(db, worker)).toBeLessThan(1000);
});

test("nor are they read in the search for events to prune", async () => {
  const db = await database();
  await install({ ...db.config, handlers: [recorder().handler] });
  const [open, pruner] = [await db.connect(), await db.connect()];
  await open.query(`begin; ${fill(100)}`);
  await db.sql("insert into t values (1); update rowcall.handler set retention_days = 0");
  const [, found, read] = await pruner.query(`begin; select rowcall.prunable(0) as tables;
    select sum(pg_stat_get_xact_tuples_returned(indexrelid))::int from pg_index where indrelid = 'rowcall.event'::regclass`);
  expect([found.rows, read.rows]).toEqual([[{ tables: [1] }], [{ sum: 1 }]]);
});

test("polls soon stop passing over rolled-back rows, and a transaction that was open meanwhile still arrives", async () => {
  const db = await database();
  const { handler, ids } = recorder();
  const worker = await db.start(handler, { leaseMs: 1000 });
  const [open, prober] = [await db.connect(), await db.connect()];
  await open.query("begin; insert into t values (1)");
  await db.sql(`begin; ${fill(100)}; rollback`);
  const BLOCKS = "select pg_stat_get_xact_blocks_fetched('rowcall.event_by_xid'::regclass)::int as blocks";
  const blocksForPoll = async () => {
    const [, before, , after] = await prober.query(
      `begin; ${BLOCKS}; select rowcall.poll('{1}', '{}'); ${BLOCKS}; commit`,
    );
    return after.rows[0].blocks - before.rows[0].blocks;
  };
  await expect.poll(blocksForPoll, { timeout: 15_000 }).toBeLessThan(40);
  await open.query("commit");
  await worker.idle();
  expect(ids()).toEqual([1]);
});

test("paging a window reads neither the backlog behind it, nor its own events for each page", async () => {
  const db = await database();
  const [started, backlogged, finished] = [gate(), gate(), gate()];
  const WINDOW = 200;
  const { handler, ids } = recorder({
    concurrency: 1,
    // A slow handler has small pages.
    rateLimit: { limit: 100 },
    async handle({ row }) {
      started.open();
      await backlogged.opened;
      if (row.id === WINDOW / 2) finished.open();
    },
  });
  await install({ ...db.config, handlers: [handler] });
  await db.sql(`insert into t select generate_series(1, ${WINDOW})`);
  const worker = await db.start(handler);
  await started.opened;
  await db.sql(fill(1000));
  backlogged.open();
  await finished.opened;
  expect(await entriesRead(db, worker)).toBeLessThan(3 * WINDOW);
  expect(ids().length).toBeLessThan(WINDOW);
});

test.each([
  ["insert into t values (ID)", { on: ["delete"] }],
  ["update t set v = ID where id = 0", { on: ["update"], columns: ["id"] }],
])("after `%s`, 19 handlers that do not want it add no write transaction", async (statement, others) => {
  // Transaction ids belong to the whole server.
  const cluster = await ownCluster({ autovacuum: "off" });
  const db = await database(`${T}; insert into t values (0)`, { cluster });
  const wanting = recorder({ on: ["insert", "update"] });
  const rest = range(19).map((n) => recorder({ name: `other${n}`, ...others }));
  const worker = await db.start(
    [...rest, wanting].map(({ handler }) => handler),
    { leaseMs: 600_000, pollMs: 60_000 },
  );
  await db.listening();
  const nextXid = () => db.value("select pg_snapshot_xmax(pg_current_snapshot())::text::int");
  const before = await nextXid();
  for (const id of range(20)) {
    await db.sql(statement.replace("ID", id));
    await until(
      async () => wanting.events.length === id && !(await db.value("select true from rowcall.job")),
    );
  }
  // The write, the dispatch, and the job's fetch, settling and completion.
  expect(((await nextXid()) - before) / 20).toBeLessThan(6);
  await worker.idle();
  expect(rest.flatMap(({ events }) => events)).toEqual([]);
  expect(await db.status("other7")).toMatchObject({ pending: 0 });
});

test.each([false, true])(
  "a backlog's insert takes two round trips, with transaction: %s",
  async (transaction) => {
    const db = await database(`${T}; create table copy (id int)`);
    const { handler } = recorder({
      transaction,
      concurrency: 1,
      handle: ({ row }, { db }) => db.query("insert into public.copy values ($1)", [row.id]),
    });
    const worker = await db.start(handler);
    const query = vi.spyOn(pg.Client.prototype, "query");
    onTestFinished(() => query.mockRestore());
    await db.sql("insert into t select generate_series(1, 1000)");
    await worker.idle();
    expect(sorted(await db.column("select id from copy"))).toEqual(range(1000));
    const sent = query.mock.calls.filter(([one]) =>
      /into public.copy|reset_session|rowcall\.cause/.test(one.text ?? one),
    );
    expect(sent.length / 1000).toBeGreaterThanOrEqual(2);
    expect(sent.length / 1000).toBeLessThan(2.8);
  },
);

test("when every slot is held up at once, no job hands its events back", async () => {
  const db = await database();
  const [stalled, freed] = [gate(), gate()];
  const { handler, events } = recorder({
    concurrency: 1,
    async handle({ row }) {
      if (row.id !== 3000) return;
      stalled.open();
      await freed.opened;
    },
  });
  const worker = await db.start(handler);
  await db.sql("insert into t select generate_series(1, 6000)");
  await stalled.opened;
  // Nothing is meant to happen, so there is no condition to wait on. Its job looks at itself every 50 ms.
  await db.sql("select pg_sleep(0.3)");
  const jobs = await db.value("select count(*)::int from rowcall.job");
  freed.open();
  await worker.idle();
  expect([jobs, events.length]).toEqual([1, 6000]);
});

test("handlers that pass over a backlog together read it in growing pages", async () => {
  const db = await database();
  const passing = [1, 2].map((concurrency) =>
    recorder({ name: `passing${concurrency}`, on: ["delete"], concurrency }),
  );
  const wanting = recorder();
  const worker = await db.start([...passing, wanting].map(({ handler }) => handler));
  const query = vi.spyOn(pg.Client.prototype, "query");
  onTestFinished(() => query.mockRestore());
  await db.sql("insert into t select generate_series(1, 3000)");
  await worker.idle();
  expect(wanting.events.length).toBe(3000);
  expect(query.mock.calls.filter(([one]) => one.name === "rowcall_dispatch").length).toBeLessThan(200);
});
