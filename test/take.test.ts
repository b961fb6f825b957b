// The short cut by which a lone live event is read and dispatched in one query.
import fc from "fast-check";
import { expect, test } from "vitest";
import { Shapes } from "../src/core/1-capture/shape.ts";
import { keyOf } from "../src/core/3-dispatch/key.ts";
import { backfill, install, pause, RetryAfterError, resume } from "../src/index.ts";
import { ALL_OPS, database, gate, recorder } from "./support/database.ts";

const ORDERS = ["row", "table", "none", { by: ["v"] }, { by: ["b", "v"] }, { by: ["v", "gone", "a"] }];

test("a key that SQL works out is the one that the worker would", async () => {
  const db = await database("create table t (a text, v text, b text, primary key (b, a))");
  await install({ ...db.config, handlers: [recorder().handler] });
  const text = fc.oneof(
    { weight: 3, arbitrary: fc.stringMatching(/^[\w+.-]{1,40}$/) },
    fc.string({ unit: fc.constantFrom(...'a1,"\\() \n\x7fé😀') }),
  );
  const rows = fc.sample(fc.record({ a: text, v: fc.option(text), b: text }), { seed: 7, numRuns: 400 });
  await db.sql("insert into t select * from json_populate_recordset(null::t, $1) on conflict do nothing", [
    JSON.stringify(rows),
  ]);

  const shapes = new Shapes(db.pool);
  for (const order of ORDERS) {
    const plain = await db.sql(
      `select shape, row_text, to_json(keys) as keys
       from rowcall.event, rowcall.plain_key($1, shape, row_text) keys where keys is not null`,
      [JSON.stringify(order)],
    );
    if (order.by?.includes("gone")) expect(plain).toEqual([]);
    else expect(plain.length).toBeGreaterThan(100);
    expect(plain.map(({ keys }) => keys)).toEqual(
      plain.map(({ shape, row_text }) => [
        keyOf({ order }, { op: "insert", shape: shapes.get(shape), row: row_text }),
      ]),
    );
  }
});

/** A database with a handler installed and no worker, and a call of rowcall.take that gives its rows. */
async function withoutWorker() {
  const db = await database();
  await install({ ...db.config, handlers: [recorder().handler] });
  let job = 0;
  const take = () =>
    db.column(
      `select coalesce(t.row_text, 'not taken')
       from rowcall.handler h, rowcall.take(h.id, h.fingerprint, 10, 1000, 'i', '"row"', $1, 'pool') t`,
      [++job],
    );
  return { db, take };
}

test("only a lone event is taken, once, and a commit that comes late is still found", async () => {
  const { db, take } = await withoutWorker();
  const late = await db.connect();
  await late.query("begin; insert into t values (1)");
  await db.sql("insert into t values (2)");
  expect(await take()).toEqual(["(2,)"]);
  expect(await take()).toEqual(["not taken"]);
  await late.query("commit");
  expect(await take()).toEqual(["(1,)"]);

  await db.sql("insert into t values (3)");
  await pause("h", db.config);
  expect(await take()).toEqual([]);
  await resume("h", db.config);
  await db.sql("insert into t values (4)");
  expect(await take()).toEqual(["(3,)", "(4,)", "not taken"]);
  expect(await db.column("select job::int from rowcall.claims() where pool = 'pool' order by 1")).toEqual([
    1, 3,
  ]);
});

test("an event is not taken while its key is in a job or has events held", async () => {
  const { db, take } = await withoutWorker();
  await db.sql("insert into t values (1)");
  expect(await take()).toEqual(["(1,)"]);
  await db.sql("insert into t values (2)");
  expect(await take()).toEqual(["(2,)"]);
  await db.sql("delete from t where id = 1; insert into t values (1, 'again')");
  expect(await take()).toEqual(["(1,again)", "not taken"]);
  await db.sql(
    "select rowcall.settle(1, 0, null, '{}', 1, '{}'); update rowcall.held set due_at = 'infinity'",
  );
  expect(await take()).toEqual(["(1,again)", "not taken"]);
  await db.sql("delete from rowcall.held");
  expect(await take()).toEqual(["(1,again)"]);
});

test("an event is not taken while a retry or a backfill waits, which the worker must hear of", async () => {
  const { db, take } = await withoutWorker();
  await db.sql("insert into t values (1)");
  await take();
  await db.sql("select rowcall.settle(1, 0, null, '{}', 1, '{}'); insert into t values (2)");
  expect(await take()).toEqual(["(2,)", "not taken"]);
  await db.sql("delete from rowcall.held");
  await backfill("h", db.config);
  expect(await take()).toEqual(["(2,)", "not taken"]);
});

test.each([
  ["running", (opened) => opened],
  ["waiting for a retry", () => Promise.reject(new RetryAfterError(3_600_000))],
])("a live event waits while one of its key is %s, in any worker", async (_, obstruct) => {
  const db = await database();
  const { opened } = gate();
  const started = [];
  const { handler, ids } = recorder({
    on: ALL_OPS,
    handle({ row }) {
      started.push(row.v);
      if (row.v === "first") return obstruct(opened);
    },
  });
  await Promise.all([db.start(handler), db.start(handler)]);
  await db.listening();
  await db.sql("insert into t values (1, 'first')");
  await expect.poll(() => started).toEqual(["first"]);
  await db.sql("update t set v = 'second'");
  await expect.poll(() => db.value("select count(*)::int from rowcall.held where due_at is null")).toBe(1);
  await db.sql("insert into t values (2, 'other')");
  await expect.poll(ids).toEqual([2]);
  expect(started).toEqual(["first", "other"]);
});
