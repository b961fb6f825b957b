// Summaries of the log must spare the dashboard its scans, and never change an answer.
import { afterAll, expect, test } from "vitest";
import { backfill, install, pause, runOnce } from "../../src/index.ts";
import { withAdmin } from "../support/admin.ts";
import { startCluster } from "../support/cluster.ts";
import { ALL_OPS, database, recorder, T } from "../support/database.ts";

// Another test's open transaction would hold summaries back.
const cluster = await startCluster({ autovacuum: "off" });
afterAll(() => cluster.close());

const SIZE = 2000;
const fill = (from, to) => `insert into t select n, 'v' from generate_series(${from}, ${to}) n`;
/** All that a restore changes for the log is its era. A new schema makes every session plan again. */
const restoredAs = (era) =>
  `create or replace function rowcall.era() returns bigint language sql immutable as 'select ${era}::bigint';
   create schema era_${era}`;

async function logging({ schema = T, ...options } = {}) {
  const db = await database(schema, { cluster });
  const { handler } = recorder({ on: ALL_OPS, ...options });
  const config = { ...db.config, handlers: [handler] };
  await install(config);
  const count = (table) => db.value(`select count(*)::int from rowcall.${table}`);
  const covered = () => db.value("select coalesce(sum(events), 0)::int from rowcall.summary");
  async function summarize() {
    const once = "select bool_or(rowcall.summarize(s) = 'made') from rowcall.streams(1) s";
    while (await db.value(once));
  }
  /** The first value of a query, and how many of the log's rows it read. */
  async function cost(query) {
    const client = await db.connect();
    const read = `select pg_stat_get_xact_tuples_returned('rowcall.event'::regclass) + sum(pg_stat_get_xact_tuples_returned(indexrelid))
      from pg_index where indrelid = 'rowcall.event'::regclass`;
    const [, answer, rows] = await client.query({
      text: `begin; ${query}; ${read}; commit`,
      rowMode: "array",
    });
    return { answer: answer.rows[0][0], read: Number(rows.rows[0][0]) };
  }
  const found = (fields, before = null, most = 31) =>
    db.value("select array(select rowcall.row_events(1, $1, $2, $3))", [fields, before, most]);
  /** For a key that is the first column. */
  const scanned = (key, before = null, most = 31) =>
    db.column(
      `select id from rowcall.event where (row_text like $1 or old_text like $1) and coalesce(id < $2, true) order by id desc limit $3`,
      [`(${key},%`, before, most],
    );
  /** The cursors, each a change to the stored one, for which the count differs from a plain scan's. */
  const miscounted = (changes = [{}]) =>
    db.sql(
      `select change, ops::text, until, counted::text, plain::text
       from rowcall.cursor stored, jsonb_array_elements($1) change, jsonb_populate_record(stored, change) c,
         (values ('{i,u,d}'::"char"[], null), ('{u}', null), ('{i}', (select at from rowcall.event order by id offset 4500 limit 1))) w(ops, until),
         rowcall.count_unread(c, ops, until) counted,
         lateral (select count(*), min(id) from rowcall.unread(c) where op = any (ops) and coalesce(at <= until, true)) plain
       where counted::text <> plain::text`,
      [JSON.stringify(changes)],
    );
  return { db, handler, config, count, covered, summarize, cost, found, scanned, miscounted };
}

test("workers with a dashboard summarize a new pile once, and then its count and a lookup read little", async () => {
  const { db, handler, covered, cost } = await logging();
  await pause("h", db.config);
  const [{ call }] = [await withAdmin(db, handler), await withAdmin(db, handler)];
  await db.sql(fill(1, 20 * SIZE + 10));
  await expect.poll(covered).toBe(20 * SIZE);

  expect((await call("/api/overview")).json().handlers[0].pending).toBe(20 * SIZE + 10);
  expect((await call("/api/history?table=t&key=7777")).json().changes).toMatchObject([{ key: "7777" }]);
  for (const query of [
    "select pending from rowcall.status",
    "select array(select rowcall.row_events(1, '{7777}', null, 31))",
  ])
    expect((await cost(query)).read).toBeLessThan(2 * SIZE);
  expect(db.logs.filter(({ level }) => level > 30)).toEqual([]);
});

test("looking for work reads next to nothing, and with too few events writes nothing", async () => {
  const { db, cost } = await logging();
  await db.sql(fill(1, SIZE - 1));
  const horizon = await db.value("select horizon from rowcall.grown_streams(null)");
  await db.sql("select pg_current_xact_id()");
  const look = await cost(`select streams from rowcall.grown_streams('${horizon}')`);
  expect(look.answer).toEqual([]);
  expect(look.read).toBeLessThan(10);
  expect(
    await db.sql(
      "select rowcall.summarize(s), pg_current_xact_id_if_assigned() as xid from rowcall.streams(1) s",
    ),
  ).toEqual([{ summarize: "done", xid: null }]);
});

test("no summary is made while another is, or while the table is pruned", async () => {
  const { db } = await logging();
  await db.sql(fill(1, 2 * SIZE));
  const summarize = "select rowcall.summarize(s) from rowcall.streams(1) s";
  const other = await db.connect();
  await db.sql("update rowcall.handler set retention_days = 0");
  for (const work of [summarize, "select rowcall.prune(1, 0, 0)"]) {
    await other.query(`begin; ${work}`);
    expect(await db.value(summarize)).toBe("busy");
    await other.query("commit");
  }
});

test("a late commit is found, and the count is exact wherever the cursor stands", async () => {
  const { db, covered, summarize, found, scanned, miscounted, cost } = await logging();
  const snapshots = [];
  const note = async () => snapshots.push(await db.value("select pg_current_snapshot()::text"));
  const [small, large] = [await db.connect(), await db.connect()];
  await note();
  await db.sql(fill(1, 2500));
  await small.query(`begin; ${fill(10_001, 10_003)}`);
  await db.sql("update t set v = 'w' where id <= 300");
  await note();
  await large.query(`begin; ${fill(20_001, 27_000)}`);
  await db.sql("delete from t where id between 200 and 2400");
  await note();
  await summarize();
  expect(await covered()).toBe(SIZE);
  await small.query("update t set id = 10004 where id = 10001; commit");
  await note();
  await large.query("commit");
  await db.sql("update t set v = 'x' where id > 24000");
  await note();

  const cursors = snapshots.flatMap((seen, at) => [
    { seen },
    { seen, replay_since: "2000-01-01", replay_after: 1000, replay_last: 9000 },
    ...snapshots
      .slice(at + 1)
      .flatMap((upto) => [0, 2502, 6000, 13_000].map((after_id) => ({ seen, upto, after_id }))),
  ]);
  expect(await miscounted(cursors)).toEqual([]);
  await summarize();
  expect(await covered()).toBe(7 * SIZE);
  expect(await miscounted(cursors)).toEqual([]);
  for (const key of [1, 250, 10_001, 10_004, 27_000]) expect(await found([key])).toEqual(await scanned(key));

  // Most of a large transaction is counted from summaries, though the cursor saw it running.
  await db.sql("update rowcall.cursor set seen = $1", [snapshots[3]]);
  const { answer, read } = await cost("select pending::int from rowcall.status");
  expect(answer).toBe(10_000);
  expect(read).toBeLessThan(4 * SIZE);
});

test("a row that changes all the time is paged from its newest changes, without reading the older", async () => {
  const { db, summarize, found, scanned, cost } = await logging();
  await db.sql(fill(1, 200));
  const early = await db.connect();
  await early.query("begin; select pg_current_xact_id()");
  for (let round = 0; round < 100; round++) await db.sql(`update t set v = '${round}'`);
  // The newest change is in the oldest summary.
  await early.query("update t set v = 'last' where id = 7; commit");
  await summarize();
  for (const before of [null, 15_000, 3000, 7])
    expect(await found([7], before)).toEqual(await scanned(7, before));
  expect((await cost("select array(select rowcall.row_events(1, '{7}', null, 31))")).read).toBeLessThan(
    6 * SIZE,
  );
});

test("a key is found in any column, however it is quoted, and by its rarer part", async () => {
  const { db, summarize, found, cost } = await logging({
    schema: "create table t (note text, b text, a text, primary key (a, b))",
  });
  const odd = ["plain", "", "a,b", 'say "hi"', '",', "(x)", "back\\slash", "two words"];
  const insert =
    "insert into t select note, b, a from unnest($1::text[]) note, unnest($2::text[]) a, concat(a, note) b";
  await db.sql(insert, [odd.slice(0, 5), odd]);
  await db.sql("alter table t drop note");
  await db.sql(`insert into t select n, 'tenant' from generate_series(1, ${5 * SIZE}) n`);
  await summarize();
  const field = async (text) => (await db.value("select row($1::text)::text", [text])).slice(1, -1);
  for (const a of odd) {
    expect(await found([await field(a)])).toHaveLength(5);
    expect(await found([await field(a), await field(`${a}a,b`)])).toHaveLength(1);
  }
  const { answer, read } = await cost(
    "select array(select rowcall.row_events(1, '{tenant,3333}', null, 31))",
  );
  expect(answer).toHaveLength(1);
  expect(read).toBeLessThan(2 * SIZE);
});

test("large rows make smaller summaries", async () => {
  const { db, summarize, found } = await logging();
  await db.sql(
    `insert into t select n, repeat('x', 1000000) from generate_series(1, 40) n; ${fill(41, 40 + SIZE)}`,
  );
  await summarize();
  expect(await db.column("select events from rowcall.summary order by last_id")).toEqual([17, 17, SIZE]);
  expect(await found([18])).toEqual(["18"]);
});

test("backfills and older eras are counted and found, even where transaction ids start over", async () => {
  const { db, count, summarize, found, scanned, miscounted } = await logging({
    schema: `${T}; ${fill(1, 5000)}`,
  });
  await backfill("h", db.config);
  await db.sql("select rowcall.backfill_step(1, 4500)");
  await db.sql("update t set v = 'first era'");
  await summarize();
  expect(await count("summary")).toBe(4);
  const cursors = [
    {},
    { backfill_after: 2000 },
    { backfill_after: 2500 },
    { backfill_xid: null },
    { floor_id: 12_000 },
  ];
  expect(await miscounted(cursors)).toEqual([]);

  await db.sql(restoredAs(3));
  await db.sql(`insert into rowcall.event (stream, xid, table_id, op, shape, row_text)
    select rowcall.stream(1, 0), '5', 1, 'i', shape, '(4800,backfilled)' from rowcall.event limit 1`);
  await db.sql("update t set v = 'second era'");
  for (const step of [() => {}, summarize]) {
    await step();
    expect(await miscounted(cursors)).toEqual([]);
    for (const key of [1, 4800]) expect(await found([key])).toEqual(await scanned(key));
  }
  expect(await found([4800])).toHaveLength(3);
});

test("summaries go with their events though no dashboard runs, and an event that a timer puts back is found", async () => {
  const { db, config, count, summarize, found } = await logging({
    on: undefined,
    at: () => new Date("2999-01-01"),
  });
  await db.sql(fill(1, 2 * SIZE));
  await runOnce(config);
  expect(await count("summary")).toBe(0);
  await summarize();
  expect(await count("summary")).toBe(2);
  await runOnce({ ...config, retentionDays: 0 });
  expect([await count("event"), await count("summary")]).toEqual([0, 0]);

  await db.sql("select rowcall.fire(1, array(select row_id from rowcall.timer where event_id > 5), null)");
  await summarize();
  await db.sql("select rowcall.fire(1, array(select row_id from rowcall.timer where event_id = 5), null)");
  expect([await found([5]), await found([6]), await count("summary")]).toEqual([["5"], ["6"], 1]);
});

test("what pruning leaves of a summary is still found and counted", async () => {
  const { db, summarize, found, miscounted } = await logging();
  await db.sql(fill(1, 2500));
  await db.sql("update rowcall.cursor set seen = pg_current_snapshot()");
  await db.sql(fill(2501, 8000));
  await summarize();
  await db.sql("update rowcall.handler set retention_days = 0; select rowcall.prune(1, 0, 0)");
  expect(await db.column("select min_id::int from rowcall.summary order by 1")).toEqual([4001, 6001]);
  expect([await found([2500]), await found([2501])]).toEqual([[], ["2501"]]);
  expect(await miscounted()).toEqual([]);

  await db.sql("delete from rowcall.event");
  expect((await db.status()).pending).toBe(0);
});
