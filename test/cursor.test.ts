import fc from "fast-check";
import { expect, test } from "vitest";
import { install, runOnce } from "../src/index.ts";
import { ALL_OPS, database, range, recorder, sorted } from "./support/database.ts";

test("a transaction that commits late is delivered after its commit, and holds up no other", async () => {
  const db = await database();
  const { handler, ids } = recorder();
  const worker = await db.start(handler);
  const a = await db.connect();
  await a.query("begin; insert into t values (1)");
  await db.sql("insert into t values (2)");
  await expect.poll(ids).toEqual([2]);
  await worker.idle();
  expect(ids()).toEqual([2]);
  await a.query("commit");
  await expect.poll(ids).toEqual([2, 1]);
});

test("events flow while a writer stays open, in this database and in another", async () => {
  const [db, other] = [await database(), await database()];
  const { handler, ids } = recorder({ order: "table" });
  await install({ ...db.config, handlers: [handler] });
  await (await db.connect()).query("begin; insert into t values (0)");
  await (await other.connect()).query("begin; insert into t values (0)");
  await db.start(handler, { pollMs: 3_600_000 });
  for (const id of range(5)) {
    await db.sql("insert into t values ($1)", [id]);
    await expect.poll(ids).toEqual(range(id));
  }
});

test("two changes to a row arrive in the order they were made, not in transaction id order", async () => {
  const db = await database("create table t (id int primary key, v text); insert into t values (1, 'first')");
  const { handler, values } = recorder({ on: ["update"] });
  await install({ ...db.config, handlers: [handler] });
  const a = await db.connect();
  await a.query("begin; select pg_current_xact_id()");
  await db.sql("update t set v = 'B'");
  await a.query("update t set v = 'A'; commit");
  await runOnce({ ...db.config, handlers: [handler] });
  expect(values()).toEqual(["B", "A"]);
});

test("what was rolled back, wholly or to a savepoint, gives no event", async () => {
  const db = await database();
  const { handler, ids } = recorder({ order: "table" });
  const worker = await db.start(handler);
  await db.sql("begin; insert into t values (1); rollback");
  await db.sql(`begin; insert into t values (2); savepoint s; insert into t values (3); rollback to s;
    savepoint kept; insert into t values (4); release kept; commit`);
  await worker.idle();
  expect(ids()).toEqual([2, 4]);
});

test("changes made while no worker ran arrive in order, once, when one starts", async () => {
  const db = await database();
  const { handler, ids } = recorder({ order: "table" });
  await (await db.start(handler)).stop();
  await db.sql("insert into t select generate_series(1, 300)");
  await runOnce({ ...db.config, handlers: [handler] });
  await runOnce({ ...db.config, handlers: [handler] });
  expect(ids()).toEqual(range(300));
});

test("each handler of a table has its own cursor, which starts at its install", async () => {
  const db = await database();
  const [early, late] = [recorder({ name: "early" }), recorder({ name: "late" })];
  await install({ ...db.config, handlers: [early.handler] });
  await db.sql("insert into t values (1)");
  await install({ ...db.config, handlers: [late.handler] });
  await db.sql("insert into t values (2)");
  await runOnce({ ...db.config, handlers: [late.handler] });
  expect([early.ids(), late.ids()]).toEqual([[], [2]]);
  await runOnce({ ...db.config, handlers: [early.handler] });
  expect(sorted(early.ids())).toEqual([1, 2]);
});

test("a large transaction is paged without losing a late commit in the middle of its ids", async () => {
  const db = await database();
  const { handler, ids } = recorder();
  const worker = await db.start(handler);
  const [big, late] = [await db.connect(), await db.connect()];
  await big.query("begin; insert into t select generate_series(1, 15000)");
  await late.query("begin; insert into t values (0)");
  await big.query("insert into t select generate_series(15001, 30000); commit");
  await expect.poll(() => ids().length).toBeGreaterThan(0);
  await late.query("commit");
  await worker.idle();
  expect(sorted(ids())).toEqual(range(30_001, 0));
});

test("NOTIFY alone delivers when the poll is an hour away, and the poll alone when no one notifies", async () => {
  const db = await database();
  const { handler, ids } = recorder();
  const notified = await db.start(handler, { pollMs: 3_600_000 });
  await db.listening();
  await notified.idle();
  await db.sql("insert into t values (1)");
  await expect.poll(ids).toEqual([1]);
  await notified.stop();

  await (await db.start(handler)).idle();
  await db.listening();
  await db.sql("begin; set local rowcall.notify = 'off'; insert into t values (2); commit");
  await expect.poll(ids).toEqual([1, 2]);
});

test("writers do not notify while no worker waits", async () => {
  const db = await database();
  await install({ ...db.config, handlers: [recorder().handler] });
  const listener = await db.connect();
  const heard = [];
  listener.on("notification", ({ payload }) => heard.push(payload));
  await listener.query("listen rowcall");
  await db.sql("insert into t values (1)");
  await db.sql("notify rowcall, 'end'");
  await expect.poll(() => heard).toEqual(["end"]);
});

test("any interleaving of transactions delivers just what was committed, each row's changes in order", async () => {
  const db = await database(
    "create table t (id int primary key, v int); insert into t select generate_series(0, 3), 0",
  );
  const { handler, events } = recorder({ on: ALL_OPS });
  const worker = await db.start(handler);
  const clients = await Promise.all(range(3).map(() => db.connect()));
  const step = fc.record({
    who: fc.nat(2),
    row: fc.nat(3),
    does: fc.constantFrom(
      "write",
      "write",
      "write",
      "take xid",
      "undo",
      "commit",
      "commit",
      "rollback",
      "read",
    ),
  });
  let version = 0;

  const property = fc.asyncProperty(fc.array(step, { minLength: 10, maxLength: 40 }), async (steps) => {
    events.length = 0;
    const committed = [];
    const open = new Map();
    const end = async (who, how) => {
      if (!open.has(who)) return;
      await clients[who].query(how);
      if (how === "commit") committed.push(...open.get(who));
      open.delete(who);
    };
    for (const { who, row, does } of steps) {
      if (does === "read") await worker.idle();
      else if (does === "commit" || does === "rollback") await end(who, does);
      else if (![...open].some(([other, writes]) => other !== who && writes.some(({ id }) => id === row))) {
        if (!open.has(who)) await clients[who].query("begin");
        open.set(who, open.get(who) ?? []);
        const write = `update t set v = ${++version} where id = ${row}`;
        if (does === "take xid") await clients[who].query("select pg_current_xact_id()");
        else
          await clients[who].query(`savepoint s; ${write}; ${does === "undo" ? "rollback to" : "release"} s`);
        if (does === "write") open.get(who).push({ id: row, v: version });
      }
    }
    for (const who of [0, 1, 2]) await end(who, "commit");
    await worker.idle();
    const byRow = (rows) => rows.toSorted((a, b) => a.id - b.id);
    expect(byRow(events.map(({ row }) => row))).toEqual(byRow(committed));
  });
  await fc.assert(property, { seed: 20_261, numRuns: 60 });
});
