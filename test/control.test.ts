import { setImmediate as turn } from "node:timers/promises";
import { expect, test } from "vitest";
import {
  backfill,
  install,
  listDeadLetters,
  PermanentError,
  pause,
  RetryAfterError,
  replay,
  resume,
  runOnce,
} from "../src/index.ts";
import {
  ALL_OPS,
  database,
  gate,
  ownCluster,
  range,
  recorder,
  sorted,
  T,
  until,
} from "./support/database.ts";

const filled = (rows) =>
  database(`create table t (id int primary key, v int); insert into t select generate_series(1, ${rows}), 0`);
const logged = (db) => db.value("select count(*)::int from rowcall.event");

test("a backfill sends the matching rows to that handler alone, and a dry run only counts them", async () => {
  const db = await filled(3000);
  const [{ handler, events, ids }, other] = [recorder(), recorder({ name: "other" })];
  const worker = await db.start([handler, other.handler]);
  const options = { ...db.config, where: "t.id % 2 = 0 -- even" };
  expect(await backfill("h", { ...options, dryRun: true })).toMatchObject({ events: 1500 });
  await worker.idle();
  expect(events).toEqual([]);
  await backfill("h", options);
  await worker.idle();
  expect(sorted(ids())).toEqual(range(1500).map((n) => n * 2));
  expect(events[0]).toMatchObject({ op: "insert", origin: "rowcall:backfill" });
  expect(other.events).toEqual([]);
});

test("a backfill walks a key of several columns, and keeps omitted columns out", async () => {
  const db =
    await database(`create table t ("A b" text, at timestamptz, secret text, id serial, primary key (at, "A b"));
    insert into t select n % 7, now() + n / 7 * interval '1 microsecond', 'hidden' from generate_series(1, 500) n`);
  const { handler, events, ids } = recorder();
  const worker = await db.start(handler, { tables: { "public.t": { omit: ["secret"] } } });
  await backfill("h", db.config);
  await worker.idle();
  expect(sorted(ids())).toEqual(range(500));
  expect(Object.keys(events[0].row)).toEqual(["A b", "at", "id"]);
});

test("a backfill goes on from where it was when its worker is replaced", async () => {
  const db = await filled(20_000);
  const stopper = new AbortController();
  const { handler, ids } = recorder({ handle: ({ row }) => row.id === 50 && stopper.abort() });
  const worker = await db.start(handler, { signal: stopper.signal });
  await backfill("h", db.config);
  await worker.done;
  expect(await backfill("h", db.config)).toMatchObject({ resumed: true });
  await expect(backfill("h", { ...db.config, where: "id = 1" })).rejects.toMatchObject({
    code: "backfill_running",
  });
  await runOnce({ ...db.config, handlers: [handler] });
  expect(sorted(ids())).toEqual(range(20_000));
});

test("a live event is not starved by a backfill", async () => {
  const db = await filled(1000);
  const { opened } = gate();
  let running = 0;
  const { handler, ids } = recorder({ handle: ({ origin }) => origin && ++running && opened });
  await db.start(handler);
  await backfill("h", db.config);
  await until(() => running > 0);
  await db.sql("insert into t values (0, 0)");
  await expect.poll(ids).toEqual([0]);
});

test("a backfill never delivers an older version of a row after a newer one", async () => {
  const db = await filled(400);
  const latest = new Map();
  const backwards = [];
  const { handler, events } = recorder({
    on: ALL_OPS,
    async handle({ row }) {
      await turn();
      if (row.v < latest.get(row.id)) backwards.push(row);
      latest.set(row.id, row.v);
    },
  });
  const worker = await db.start(handler);
  let writing = true;
  const writers = range(3, 0).map(async (share) => {
    const client = await db.connect();
    for (let step = 0; writing; step++) {
      const rows = `id % 3 = ${share} and id % 20 = ${step % 20}`;
      await client.query(`begin; update t set v = v + 1 where ${rows}; select pg_sleep(0.01); commit`);
    }
  });
  const backfilled = () => events.filter(({ origin }) => origin).length;
  for (const round of range(5)) {
    await backfill("h", db.config);
    await until(async () => backfilled() === round * 400 && (await db.status()).backfill.finished);
  }
  writing = false;
  await Promise.all(writers);
  await worker.idle();
  expect(backwards).toEqual([]);
  expect(await db.sql("select id, v from t order by id")).toEqual(
    range(400).map((id) => ({ id, v: latest.get(id) })),
  );
});

test.each([
  [T, "nope = 1", "invalid_condition"],
  [T, "true); delete from t; select (1", "invalid_condition"],
  ["create table t (id int)", "true", "no_primary_key"],
])("a backfill that cannot work is refused (%#)", async (schema, where, code) => {
  const db = await database(`${schema}; insert into t values (1)`);
  await install({ ...db.config, handlers: [recorder().handler] });
  await expect(backfill("h", { ...db.config, where })).rejects.toMatchObject({ code });
  expect(await db.column("select id from t")).toEqual([1]);
});

test("a replay delivers the events since a time again, in order and with their ids, before newer ones", async () => {
  const db = await database();
  const { handler, events, ids } = recorder({ order: "table" });
  const options = { ...db.config, handlers: [handler] };
  await install(options);
  await db.sql("insert into t values (1); select pg_sleep(0.005); insert into t values (2), (3)");
  await runOnce(options);
  await db.sql("insert into t values (4)");
  const since = events[1].at;
  expect(await replay("h", { ...db.config, since, dryRun: true })).toEqual({ events: 2 });
  expect(await db.status()).toMatchObject({ pending: 1 });
  await replay("h", { ...db.config, since });
  expect(await db.status()).toMatchObject({ pending: 3 });
  await runOnce(options);
  expect(ids()).toEqual([1, 2, 3, 2, 3, 4]);
  expect(events[3].id).toBe(events[1].id);
});

test("a paused handler keeps its events until it is resumed", async () => {
  const db = await database();
  const [paused, other] = [recorder(), recorder({ name: "other" })];
  const worker = await db.start([paused.handler, other.handler]);
  await pause("h", db.config);
  await db.sql("insert into t values (1)");
  await worker.idle();
  expect([paused.ids(), other.ids()]).toEqual([[], [1]]);
  expect(await db.status()).toMatchObject({ paused: true, pending: 1 });
  await resume("h", db.config);
  await expect.poll(paused.ids).toEqual([1]);
});

test("finished events are pruned after seven days, with their history", async () => {
  const db = await database();
  const options = { ...db.config, handlers: [recorder().handler] };
  await install(options);
  await db.sql("insert into t select generate_series(1, 12000)");
  await runOnce(options);
  await db.sql(`update rowcall.event set at = at - case when id <= 11000 then interval '169 hours' else '167 hours' end;
    update rowcall.receipt set at = at - interval '169 hours'`);
  await runOnce(options);
  expect(await logged(db)).toBe(1000);
  expect(await db.sql("select from rowcall.receipt")).toEqual([]);
});

test("nothing unread, retrying or dead is pruned, nor what an old transaction commits late", async () => {
  const db = await database();
  const { handler, ids } = recorder({
    handle({ row }) {
      if (row.id === 1) throw new PermanentError("dead");
      if (row.id === 2) throw new RetryAfterError(3_600_000);
    },
  });
  const paused = recorder({ name: "paused" });
  const options = { ...db.config, handlers: [handler, paused.handler], retentionDays: 0 };
  await install(options);
  await pause("paused", db.config);
  const late = await db.connect();
  await late.query("begin; insert into t values (0)");
  await db.sql("insert into t values (1), (2), (3)");
  await runOnce(options);
  expect(await logged(db)).toBe(3);

  await resume("paused", db.config);
  await runOnce(options);
  expect(await logged(db)).toBe(2);
  await late.query("commit");
  await runOnce(options);
  expect([sorted(ids()), sorted(paused.ids())]).toEqual([
    [0, 3],
    [0, 1, 2, 3],
  ]);
  expect(await listDeadLetters(db.config)).toMatchObject([
    { event: { row: { id: 1 } }, errors: [{ message: "dead" }] },
  ]);
});

test("under a steady load, the log's size on disk levels off", async () => {
  // On Postgres 14, an open transaction in another test's database would keep some space from being reused.
  const db = await database(undefined, { cluster: await ownCluster() });
  const options = { ...db.config, handlers: [recorder({ on: ["update"] }).handler], retentionDays: 0 };
  await install(options);
  await db.sql("insert into t select generate_series(1, 3000)");
  const sizes = [];
  for (const round of range(10)) {
    await db.sql("update t set v = $1", [round]);
    await runOnce(options);
    // As autovacuum would, though never giving space back, so that the size shows what is reused.
    await db.sql("vacuum (truncate false) rowcall.event");
    sizes.push(await db.value("select pg_total_relation_size('rowcall.event')::int"));
  }
  expect(sizes[9]).toBeLessThan(sizes[3] * 1.5);
});

test("a backfill counts the rows that it sends, whatever the database's time zone", async () => {
  const db = await database(`create table t (id int primary key, at timestamptz);
    insert into t values (1, '2026-01-01 01:00+00'), (2, '2026-01-02 01:00+00'), (3, '2026-01-02 02:00+00')`);
  await db.sql(`alter database ${db.name} set timezone = 'America/New_York'`);
  const { handler, ids } = recorder();
  const worker = await db.start(handler);
  expect(await backfill("h", { ...db.config, where: "at::date = '2026-01-01'" })).toMatchObject({
    events: 1,
  });
  await worker.idle();
  expect(ids()).toEqual([1]);
});
