import { expect, test } from "vitest";
import { listDeadLetters, PermanentError, retryDeadLetters, runOnce } from "../../src/index.ts";
import { ALL_OPS, database, recorder } from "../support/database.ts";

const DOCS = "create table t (id int primary key, a text, b text, c text)";
const HOUR = 3_600_000;

/** A debounced handler on a table that has row 1 already. `pass` lets time go by. */
async function start(options = {}, config = {}) {
  const db = await database(`${DOCS}; insert into t values (1, 'a0', 'b0', 'c0')`);
  const recorded = recorder({ debounce: { ms: HOUR }, ...options });
  const worker = await db.start(recorded.handler, config);
  const pass = async (ms) => {
    await worker.idle();
    await db.sql("select rowcall.bring_forward($1)", [ms]);
    await worker.idle();
  };
  return { db, worker, pass, ...recorded };
}

test("a burst is one call, with the first old, the last row and all that changed", async () => {
  const { db, events, pass } = await start();
  for (const change of ["b = 'b1'", "a = 'a1'", "a = 'a2', b = 'b0'"]) await db.sql(`update t set ${change}`);
  await pass(HOUR / 2);
  expect([events, await db.status()]).toMatchObject([[], { scheduled: 1, pending: 0, lagSeconds: 0 }]);
  await pass(HOUR / 2);
  expect(events).toMatchObject([
    {
      id: await db.value("select max(id) from rowcall.event"),
      op: "update",
      old: { a: "a0", b: "b0" },
      row: { a: "a2", b: "b0" },
      changed: ["a", "b"],
    },
  ]);
  await db.sql("update t set c = 'c1'");
  await pass(HOUR);
  expect(events[1]).toMatchObject({ old: { a: "a2" }, changed: ["c"] });
});

test("it ends by itself, a moment after its last change", async () => {
  const calledAt = [];
  const { db, events } = await start({ debounce: { ms: 200 }, handle: () => calledAt.push(Date.now()) });
  await db.sql("update t set a = 'a1'; update t set a = 'a2'; insert into t values (2)");
  await expect.poll(() => events.length).toBe(2);
  expect(Math.min(...calledAt) - Math.min(...events.map(({ at }) => at))).toBeGreaterThanOrEqual(200);
});

test.each([
  [undefined, []],
  [2 * HOUR, ["2"]],
])("each change puts it off, but with maxMs %s the calls are %j", async (maxMs, expected) => {
  const { db, events, pass } = await start({ debounce: { ms: HOUR, maxMs } });
  for (const n of [0, 1, 2, 3]) {
    await db.sql("update t set a = $1", [n]);
    await pass(0.75 * HOUR);
  }
  expect(events.map(({ row }) => row.a)).toEqual(expected);
});

test.each([
  ["insert into t values (2, 'x'); update t set a = 'y' where id = 2", "insert", null, "y"],
  ["update t set a = 'x'; delete from t", "delete", null, "x"],
  ["insert into t values (2, 'x'); delete from t where id = 2", "delete", null, "x"],
  ["delete from t; insert into t values (1, 'x', 'b0', 'c0')", "update", "a0", "x"],
])("%s is one %s", async (changes, op, before, after) => {
  const { db, events, pass } = await start({ on: ALL_OPS });
  await db.sql(changes);
  await pass(HOUR);
  expect(events).toMatchObject([{ op, old: before && { a: before }, row: { a: after } }]);
  if (op === "update") expect(events[0].changed).toEqual(["a"]);
});

test("a change of the primary key is not merged away", async () => {
  const { db, events, pass } = await start({ on: ALL_OPS, order: "table" });
  await db.sql("update t set a = 'a1'; update t set id = 2; update t set a = 'a2'; delete from t");
  await pass(HOUR);
  expect(events.map(({ op, old, row }) => [op, old?.id, row.id])).toEqual([
    ["update", 1, 1],
    ["update", 1, 2],
    ["delete", undefined, 2],
  ]);
});

test("a truncate ends the bursts before it, and runs after them", async () => {
  const { db, worker, events } = await start({ on: ["insert", "update", "truncate"] });
  await db.sql("update t set a = 'a1'; insert into t values (2); truncate t; insert into t values (3)");
  await worker.idle();
  expect(events.map(({ op }) => op === "truncate")).toEqual([false, false, true]);
  expect(await db.status()).toMatchObject({ scheduled: 1, pending: 0 });
});

test("`columns` says what begins or extends a burst, and `when` judges the whole of it", async () => {
  const { db, events, pass } = await start({ columns: ["a"], when: ({ old, row }) => old?.a !== row.a });
  await db.sql("update t set b = 'b1'");
  await pass(0);
  expect(await db.status()).toMatchObject({ scheduled: 0 });
  await db.sql("update t set a = 'a1'; update t set a = 'a0'");
  await pass(HOUR);
  await db.sql("update t set a = 'a1'");
  await pass(HOUR / 2);
  await db.sql("update t set c = 'c1'");
  await pass(HOUR / 2);
  expect(events).toMatchObject([{ old: { a: "a0" }, row: { a: "a1", c: "c1" }, changed: ["a", "c"] }]);
});

test("a burst stays whole through a migration, pruning, a retry and its dead letter", async () => {
  const db = await database(`${DOCS}; insert into t values (1, 'a0', 'b0', 'c0')`);
  const seen = [];
  const { handler } = recorder({
    debounce: { ms: HOUR },
    retry: { backoffMs: 0 },
    handle(event) {
      if (seen.push(event) < 3) throw seen.length === 1 ? new Error("once") : new PermanentError("twice");
    },
  });
  const run = () => runOnce({ ...db.config, handlers: [handler], retentionDays: 0 });
  await run();
  await db.sql("update t set b = 'b1'; alter table t drop a; update t set c = 'c1'");
  await run();
  expect(await db.value("select count(*)::int from rowcall.event")).toBe(0);
  await db.sql("select rowcall.bring_forward(null)");
  await run();
  const [letter] = await listDeadLetters(db.config);
  await retryDeadLetters({ ...db.config, all: true });
  await run();
  const whole = { old: { a: "a0", b: "b0", c: "c0" }, row: { b: "b1", c: "c1" }, changed: ["b", "c"] };
  expect([...seen, letter.event]).toMatchObject([whole, whole, whole, whole]);
});

test("when `debounce` is taken away, the bursts under way run before later changes", async () => {
  const { db, worker } = await start();
  await db.sql("update t set a = 'a1'; update t set a = 'a2'");
  await worker.idle();
  await worker.stop();
  await db.sql("update t set a = 'a3'");
  const { handler, events } = recorder({ on: ["insert", "update"] });
  await runOnce({ ...db.config, handlers: [handler] });
  expect(events.map(({ old, row }) => `${old.a} to ${row.a}`)).toEqual(["a0 to a2", "a2 to a3"]);
});
