import { describe, expect, test } from "vitest";
import { install, runOnce } from "../../src/index.ts";
import { ALL_OPS, database, gate, recorder, T } from "../support/database.ts";
import { configOf, deathCodes, findings, problem } from "./common.ts";

/** A recorder that holds the value "a" up until "other", which has another key, has gone by. */
function holdingUp(options) {
  const { opened, open } = gate();
  const recording = recorder({ ...options, handle: ({ row }) => row.v === "a" && opened });
  const expectInOrder = async (...values) => {
    await expect.poll(recording.values).toContain("other");
    open();
    await expect.poll(recording.values).toHaveLength(values.length + 1);
    expect(recording.values()).toEqual(["other", ...values]);
  };
  return { ...recording, expectInOrder };
}

test.each(["before", "after"])(
  "a row's events are in the order of its changes when a trigger %s each insert changes other rows",
  async (timing) => {
    const db = await database(`create table t (id int primary key, is_default boolean);
      create function only_default() returns trigger language plpgsql as $$ begin
        update t set is_default = false where is_default and id <> new.id; return new;
      end $$;
      create trigger only_default ${timing} insert on t for each row execute function only_default()`);
    const { handler, events } = recorder({ on: ALL_OPS });
    const worker = await db.start(handler);
    await db.sql("insert into t values (1, true), (2, true)");
    await worker.idle();
    for (const row of await db.sql("select * from t")) {
      const own = events.filter((event) => event.row.id === row.id);
      expect(own.map(({ op }) => op)).toEqual(row.is_default ? ["insert"] : ["insert", "update"]);
      expect(own.at(-1).row).toEqual(row);
    }
  },
);

test.each([
  ["new", ["t2", "t", "t2"]],
  ["old", ["t", "t2", "t"]],
])("after a rename that leaves a view behind, either code starts, the %s first", async (_, tables) => {
  const db = await database();
  const ids = [];
  const code = (table) => recorder({ table, order: "table", handle: ({ row }) => ids.push(row.id) });
  await install(configOf(db, code("t")));
  await db.sql("insert into t values (1); alter table t rename to t2; create view t as select * from t2");
  for (const [at, table] of tables.entries()) {
    await db.sql("insert into t values ($1)", [at + 2]);
    await runOnce(configOf(db, code(table)));
  }
  expect(ids).toEqual([1, 2, 3, 4]);
  expect(await findings(db, code(tables.at(-1)))).toEqual([]);
  expect(db.logged(/gap/)).toEqual([]);
});

describe.each([
  ["", "", ""],
  [" after an earlier column was dropped", "alter table t drop gone", ""],
  [" as an earlier column is dropped", "", "alter table t drop gone"],
])("a key stays in order when its column is renamed%s", (_, earlier, meanwhile) => {
  test.each(["old", "new"])("with the %s code", async (code) => {
    const db = await database(`create table t (id serial primary key, gone int, k text, v text); ${earlier}`);
    const [old, newer] = ["k", "account"].map((column) => holdingUp({ order: { by: [column] } }));
    await (code === "old" ? db.start(old.handler) : install(configOf(db, old)));
    await db.sql("insert into t (k, v) values ('one', 'a'), ('one', 'b')");
    await db.sql(`alter table t rename k to account; ${meanwhile}`);
    await db.sql("insert into t (account, v) values ('one', 'c'), ('one', 'd'), ('two', 'other')");
    if (code === "new") await db.start(newer.handler);
    await (code === "old" ? old : newer).expectInOrder("a", "b", "c", "d");
  });
});

const KEYLESS = "create table t (id int not null, v text)";
const ADD_KEY = "alter table t add primary key (id)";
const FIRST = "insert into t values (1, 'a'); update t set v = 'b' where id = 1";
const LATER = "update t set v = 'c' where id = 1; insert into t values (2, 'other')";

test.each(["default", "full"])(
  "a primary key added later orders pending and later events, with replica identity %s",
  async (identity) => {
    const db = await database(`${KEYLESS}; alter table t replica identity ${identity}`);
    const recording = holdingUp({ on: ALL_OPS });
    await install(configOf(db, recording));
    for (const statement of [FIRST, ADD_KEY, LATER]) await db.sql(statement);
    await db.start(recording.handler);
    await recording.expectInOrder("a", "b", "c");
  },
);

test("a writer whose snapshot is older than the primary key has its later changes ordered", async () => {
  const db = await database(KEYLESS);
  const recording = holdingUp({ on: ALL_OPS, when: ({ row }) => row.id > 0 });
  await db.start(recording.handler);
  const writer = await db.connect();
  await writer.query("begin isolation level repeatable read; select 1");
  await db.sql(ADD_KEY);
  await writer.query("insert into t values (0); update t set v = 'x'; commit");
  for (const statement of [FIRST, LATER]) await writer.query(statement);
  await recording.expectInOrder("a", "b", "c");
});

test("a partitioned table is ordered by row when only its partitions have a primary key", async () => {
  const db = await database(`${KEYLESS} partition by range (id);
    create table part partition of t (primary key (id)) default`);
  const recording = holdingUp({ on: ALL_OPS });
  await db.start(recording.handler);
  for (const statement of [FIRST, LATER]) await db.sql(statement);
  await recording.expectInOrder("a", "b", "c");
});

test.each([
  ["an op that Rowcall does not know is a dead letter", "'x'", ["insert 2"], ["unknown_op"]],
  ["an insert that 0.1 logged under a Turkish locale arrives", "(-60)", ["insert 1", "insert 2"], []],
])("%s", async (_, op, arrived, dead) => {
  const db = await database();
  const recording = recorder({ order: "table" });
  await install(configOf(db, recording));
  await db.sql(`insert into t values (1); update rowcall.event set op = ${op}::"char"`);
  await db.sql("insert into t values (2)");
  await runOnce(configOf(db, recording));
  expect(recording.events.map(({ op, row }) => `${op} ${row.id}`)).toEqual(arrived);
  expect(await deathCodes(db)).toEqual(dead);
});

describe("a copy of a watched table, triggers and all", () => {
  const gapsIn = (found) => found.filter(({ code }) => code.startsWith("gap"));

  async function copied() {
    const db = await database();
    const original = recorder({ on: [...ALL_OPS, "truncate"] });
    await install(configOf(db, original));
    const triggers = await db.column(`set local search_path = '';
      select pg_get_triggerdef(oid) from pg_trigger where tgrelid = 'public.t'::regclass`);
    const dump = [T.replace(" t ", " public.t "), ...triggers].join(";");
    await db.sql(`create schema acme; ${dump.replaceAll("public.", "acme.")}`);
    return { db, original };
  }

  test("gives no event", async () => {
    const { db, original } = await copied();
    await db.sql("insert into acme.t values (1); update acme.t set v = 'x'; delete from acme.t");
    await db.sql("truncate acme.t; insert into t values (2)");
    await runOnce(configOf(db, original));
    expect(original.events).toMatchObject([{ op: "insert", row: { id: 2 } }]);
    expect(db.logged(/gap/)).toEqual([]);
  });

  test("is named by doctor, which sees no gap", async () => {
    const { db, original } = await copied();
    const found = await findings(db, original);
    expect(found).toContainEqual(problem("copied_trigger", expect.stringContaining("acme.t")));
    expect(gapsIn(found)).toEqual([]);
  });

  test("can be watched by a handler of its own", async () => {
    const { db, original } = await copied();
    const copy = recorder({ name: "copy", table: "acme.t" });
    const worker = await db.start(copy.handler);
    await db.sql("insert into acme.t values (1); insert into t values (2)");
    await worker.idle();
    await runOnce(configOf(db, original));
    expect(copy.events).toMatchObject([{ table: "acme.t", row: { id: 1 } }]);
    expect(original.events).toMatchObject([{ table: "public.t", row: { id: 2 } }]);
    expect(gapsIn(await findings(db, original, copy))).toEqual([]);
  });
});

test("a partitioned table's columns can be retyped, and a row that moves between partitions gives no update", async () => {
  const db = await database(`create table t (id int primary key, v int) partition by range (id);
    create table low partition of t for values from (0) to (10);
    create table high (v int, id int not null); alter table t attach partition high for values from (10) to (20)`);
  const recording = recorder({ on: [...ALL_OPS, "truncate"], order: "table" });
  await install(configOf(db, recording));
  await db.sql(`alter table t alter v type text; create table r (id int references t);
    insert into t values (1, 'a'); update t set v = 'b'; update t set id = 11`);
  await runOnce(configOf(db, recording));
  expect(recording.events.map(({ op, row }) => `${op} ${row.id}`)).toEqual([
    "insert 1",
    "update 1",
    "delete 1",
    "insert 11",
  ]);
});

test("a virtual column is in no event, and does not carry an omitted one into the log", async ({ skip }) => {
  const db = await database("");
  skip(db.version < 180000);
  await db.sql(`create table t (id int primary key, v text, secret text,
    loud text generated always as (v || '!') virtual, leak text generated always as (secret || '?') virtual)`);
  const recording = recorder({ on: ["update"] });
  await install(configOf(db, recording));
  await db.sql("insert into t values (1, 'a'); update t set v = 'b'");
  await install({ ...configOf(db, recording), tables: { t: { omit: ["secret"] } } });
  await db.sql("update t set v = 'c', secret = 'hunter2'");
  await runOnce(configOf(db, recording));
  expect(recording.events.map(({ row, changed }) => [row, changed])).toEqual([
    [{ id: 1, v: "b", secret: null }, ["v"]],
    [{ id: 1, v: "c" }, ["v"]],
  ]);
  expect(await db.sql("select from rowcall.event e where e::text like '%hunter%'")).toEqual([]);
});

test("a table that has been swapped out gives no events in the name of the one that replaced it", async () => {
  const db = await database();
  const recording = recorder({ on: ALL_OPS });
  await install(configOf(db, recording));
  const writer = await db.connect();
  await writer.query("insert into t values (1), (2); delete from t where id = 2");
  await writer.query(`create table t_new (like t including all); insert into t_new table t;
    alter table t rename to t_old; alter table t_new rename to t`);
  await writer.query("delete from t_old");
  expect(await findings(db, recording)).toContainEqual(problem("gap", expect.stringContaining("public.t")));
  await runOnce(configOf(db, recording));
  expect(recording.events.filter(({ row }) => row.id === 1)).toMatchObject([{ op: "insert" }]);
});
