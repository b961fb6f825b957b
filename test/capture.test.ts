import fc from "fast-check";
import pg from "pg";
import { expect, test } from "vitest";
import { splitRecord } from "../src/core/1-capture/record.ts";
import { install, listDeadLetters, runOnce } from "../src/index.ts";
import { ALL_OPS, database, ownCluster, recorder, withUrl } from "./support/database.ts";

/** Starts a worker on a new database. `after` runs SQL and gives the events that it caused, in order. */
async function watching(schema, options = {}, config = {}, { encoding } = {}) {
  const db = await database(schema, { encoding });
  const { handler, events } = recorder({ on: ALL_OPS, order: "table", ...options });
  const worker = await db.start(handler, config);
  const drain = async () => {
    await worker.idle();
    return events.splice(0);
  };
  const after = async (text, values) => {
    await db.sql(text, values);
    return drain();
  };
  return { db, after, drain };
}
const watchingUtf8 = (schema) => watching(schema, {}, {}, { encoding: "UTF8" });
const brief = (events) => events.map(({ op, row }) => `${op} ${row?.id}`);

test("an event has the fields of the contract", async () => {
  const { after } = await watching(undefined, { on: [...ALL_OPS, "truncate"] });
  const events = await after(
    "insert into t values (1, 'a'); update t set v = 'b'; delete from t; truncate t",
  );
  const common = {
    id: expect.any(String),
    table: "public.t",
    at: expect.any(Date),
    attempt: 1,
    origin: null,
    causedBy: null,
    context: null,
  };
  expect(events).toEqual([
    { ...common, op: "insert", row: { id: 1, v: "a" }, old: null, changed: [] },
    { ...common, op: "update", row: { id: 1, v: "b" }, old: { id: 1, v: "a" }, changed: ["v"] },
    { ...common, op: "delete", row: { id: 1, v: "b" }, old: null, changed: [] },
    { ...common, op: "truncate", row: null, old: null, changed: [] },
  ]);
  expect(new Set(events.map(({ id }) => id)).size).toBe(4);
});

test("copy, upsert, merge and a cascading delete give one event for each changed row", async () => {
  const { db, after, drain } =
    await watching(`create table parent (id int primary key); insert into parent values (1);
    create table t (id int primary key, v text, parent int default 1 references parent on delete cascade)`);
  await db.admin("copy t (id) from program 'seq 2'");
  expect(brief(await drain())).toEqual(["insert 1", "insert 2"]);
  const upsert = "insert into t values (2, 'x'), (3, 'x') on conflict (id) do";
  expect(brief(await after(`${upsert} update set v = excluded.v`))).toEqual(["update 2", "insert 3"]);
  expect(await after(`${upsert} nothing`)).toEqual([]);
  if (db.version >= 150000) {
    const merge = `merge into t using (values (1), (2), (4)) s(id) on t.id = s.id
      when matched and t.id = 1 then delete when matched then update set v = 'y' when not matched then insert values (s.id)`;
    expect(brief(await after(merge)).sort()).toEqual(["delete 1", "insert 4", "update 2"]);
  }
  const left = await db.column("select 'delete ' || id from t order by id");
  expect(brief(await after("delete from parent")).sort()).toEqual(left);
});

test("a text of 2,000 emoji arrives whole", async () => {
  const { after } = await watchingUtf8();
  const text = "🎾".repeat(2000);
  expect((await after("insert into t values (1, $1)", [text]))[0].row.v).toBe(text);
});

test("a row over 100 MB is written, and its event is a dead letter that says why", async () => {
  const { db, after } = await watching();
  expect(brief(await after("insert into t values (1, repeat('x', 101 * 1024 * 1024)), (2, '')"))).toEqual([
    "insert 2",
  ]);
  expect(await listDeadLetters(db.config)).toMatchObject([{ errors: [{ code: "row_too_large" }] }]);
});

test("values are what pg gives for select *, whatever the writer's session prefers", async () => {
  const { db, drain } =
    await watching(`create type mood as enum ('so so'); create type pair as (a int, b text);
    create domain cents as int; create domain tags as text[];
    create table t (id bigint primary key, n numeric, nan numeric, f float8, r real, inf float8, b bytea, ints int[],
      texts text[], grid int[], bigs bigint[], j json, jb jsonb, jnull jsonb, ts timestamptz, local timestamp, d date,
      forever timestamptz, i interval, u uuid, ok boolean, m mood, ms mood[], p pair, c cents, tg tags, pt point,
      ip inet, pad char(4), empty text, nothing text, range int4range, x xml, doubled bigint generated always as (id * 2) stored)`);
  const writer = await db.connect();
  await writer.query(`set extra_float_digits = -10; set bytea_output = 'escape'; set intervalstyle = 'sql_standard';
    set datestyle = 'German'; set timezone = 'Asia/Kathmandu'`);
  await writer.query(String.raw`insert into t values (9007199254740993, 1.10, 'NaN', 0.1::float8 + 0.2, 1.1, '-Infinity',
    '\x00ff5c22', '{1,null}', '{"a,b","c\"d","",NULL,"NULL"}', '{{1,2},{3,4}}', '{9007199254740993}', '{"a": "\u0000"}',
    '{"k": [1, "\\"]}', 'null', '2026-03-01 12:00:00.123456+02', '2026-03-01 12:00', '2026-03-01', 'infinity',
    '1 year -2 days 03:04:05', gen_random_uuid(), false, 'so so', '{"so so"}', (1, 'x "y"'), 5, '{a}', '(1,2)', '::1',
    'ab', '', null, '[1,3)', '<a/>')`);
  const [{ row }] = await drain();
  expect(row).toStrictEqual((await db.sql("select * from t"))[0]);
  expect(row).toMatchObject({ id: "9007199254740993", n: "1.10", nan: "NaN", j: { a: "\0" } });
});

const AWKWARD = {
  datestyle: "German",
  timezone: "Asia/Kathmandu",
  intervalstyle: "sql_standard",
  extra_float_digits: "-10",
  bytea_output: "escape",
};

test("no one setting changes the logged text of a column that was added while the writer was connected", async () => {
  const db = await database(`create table t (id int); create domain moment as timestamptz;
    create type pair as (at timestamptz, took interval, f float8, b bytea)`);
  await install({ ...db.config, handlers: [recorder({ on: ALL_OPS, order: "table" }).handler] });
  const writer = await db.connect();
  const AT = "2026-03-01 12:00:00+00";
  const columns = [
    ["date", "2026-03-01"],
    ["timestamp", "2026-03-01 12:00:00"],
    ["timestamptz", AT],
    ["moment", AT],
    ["timestamptz[]", `{"${AT}"}`],
    ["moment[]", `{"${AT}"}`],
    ["tstzrange", `["${AT}",)`],
    ["interval", "1 year 2 days"],
    ["real", "1.2345678"],
    ["float8", "0.30000000000000004"],
    ["bytea", "\\x00ff"],
    ["time", "12:00:00"],
    ["pair", `("${AT}","2 days",0.30000000000000004,"\\\\x00ff")`],
  ];
  for (const [type, text] of columns) {
    await writer.query("insert into t values (0); delete from t");
    await db.sql(`alter table t add c ${type}; delete from rowcall.event`);
    for (const [name, value] of Object.entries(AWKWARD)) {
      await writer.query(`begin; set local ${name} = '${value}'`);
      await writer.query("insert into t values (1, $1)", [text]);
      await writer.query("update t set id = 2; delete from t; commit");
    }
    const logged = await db.column(
      "select distinct text from rowcall.event, unnest(array[row_text, old_text]) text where text is not null",
    );
    expect(
      logged.map((record) => splitRecord(record, 2)[1]),
      type,
    ).toEqual([text, text]);
    await db.sql("alter table t drop c");
  }
});

test.each([
  ["a large row", 200_000, {}],
  ["a row with an omitted column", 1, { t: { omit: ["secret"] } }],
])("the writer's settings do not change the logged text of %s", async (_, length, tables) => {
  const db = await database(
    "create table t (id int primary key, at timestamptz, took interval, f float8, b bytea, v text, secret text)",
  );
  await install({ ...db.config, handlers: [recorder().handler], tables });
  const writer = await db.connect();
  for (const [name, value] of Object.entries(AWKWARD)) await writer.query(`set ${name} = '${value}'`);
  await writer.query(
    `insert into t values (1, '2026-03-01 12:00Z', '2 days', 0.1::float8 + 0.2, 'a', repeat('x', ${length}))`,
  );
  expect(await db.value("select left(row_text, 100) from rowcall.event")).toContain(
    String.raw`(1,"2026-03-01 12:00:00+00","2 days",0.30000000000000004,"\\x61",x`,
  );
});

test("any text survives the log", async () => {
  const { after } = await watchingUtf8("create table t (id serial primary key, a text, b text, list text[])");
  const text = fc.option(
    fc.string({ unit: fc.constantFrom('"', "\\", ",", "(", ")", " ", "\n", "a", "é", "🎾", "{") }),
  );
  const rows = fc.sample(fc.record({ a: text, b: text, list: fc.array(text) }), { seed: 7, numRuns: 500 });
  const events = await after(
    "insert into t (a, b, list) select a, b, list from json_populate_recordset(null::t, $1)",
    [JSON.stringify(rows)],
  );
  expect(events.map(({ row: { a, b, list } }) => ({ a, b, list }))).toEqual(rows);
});

test("rows are parsed with the type parsers of the user's own pool", async () => {
  const db = await database("create table t (id bigint primary key)");
  const types = { getTypeParser: (oid) => (oid === 20 ? BigInt : pg.types.getTypeParser(oid)) };
  const pool = new pg.Pool({ connectionString: db.url, types });
  const { handler, ids } = recorder();
  const worker = await db.start(handler, { databaseUrl: undefined, pool });
  await db.sql("insert into t values (7)");
  await worker.idle();
  await worker.stop();
  expect(ids()).toEqual([7n]);
  expect((await pool.query("select 1 as open")).rows).toEqual([{ open: 1 }]);
  await pool.end();
});

test("`changed` is right for columns that have no equality operator", async () => {
  const { after } = await watching(
    `create table t (id int primary key, j json, x xml, p point); insert into t values (1, '{}', '<a/>', '(1,1)')`,
  );
  const events =
    await after(`update t set j = '{"a":1}'; update t set x = '<b/>', p = '(2,2)'; update t set p = p, j = j;
    update t set p = null`);
  expect(events.map(({ changed }) => changed)).toEqual([["j"], ["x", "p"], ["p"]]);
});

test("a writer with only `insert` and no search_path is captured, and cannot read or forge the log", async () => {
  const { db, drain } = await watching();
  const role = `${db.name}_writer`;
  await db.admin(`create role ${role} login password 'secret'`, `grant insert on t to ${role}`);
  const writer = await db.connect(withUrl(db.url, { username: role }));
  await writer.query("set search_path = ''; insert into public.t values (1)");
  expect(brief(await drain())).toEqual(["insert 1"]);
  await expect(writer.query("select * from rowcall.event")).rejects.toThrow("permission denied");
  await expect(
    writer.query(
      "create temp table mine (id int); create trigger x after insert on mine for each row execute function rowcall.capture(1)",
    ),
  ).rejects.toThrow("permission denied");
});

test("`origin` is the writer's, and null again when its connection is reused", async () => {
  const { db, drain } = await watching();
  const writer = await db.connect();
  await writer.query("begin; set local rowcall.origin = 'import'; insert into t values (1); commit");
  await writer.query("insert into t values (2)");
  expect((await drain()).map(({ origin }) => origin)).toEqual(["import", null]);
});

test("a bulk load can skip capture, for its own transaction only", async () => {
  const { db, drain } = await watching();
  const writer = await db.connect();
  await writer.query(
    "begin; set local rowcall.capture = 'off'; insert into t select generate_series(1, 100); commit",
  );
  await writer.query("insert into t values (101)");
  expect(brief(await drain())).toEqual(["insert 101"]);
});

test("quoted, mixed-case and 63-byte names work, and none collide", async () => {
  const [a, b] = ["a", "b"].map((last) => "x".repeat(62) + last);
  const tables = ['"Shop"."Order Items"', `public.${a}`, `public.${b}`, `public."it's; ""odd"" 100%"`];
  const db = await database(`create schema "Shop";
    ${tables.map((table) => `create table ${table} (id int primary key, "createdAt" text, "__proto__" text)`).join(";")}`);
  const recorders = tables.map((table, at) =>
    recorder({
      name: `${"h".repeat(70)}${at}`,
      table,
      on: ["update"],
      columns: ["createdAt"],
      order: { by: ["createdAt"] },
    }),
  );
  const worker = await db.start(recorders.map(({ handler }) => handler));
  for (const [at, table] of tables.entries()) {
    await db.sql(
      `insert into ${table} values (${at}, null, 'kept'); update ${table} set "createdAt" = 'now'`,
    );
  }
  await worker.idle();
  for (const [at, { events }] of recorders.entries()) {
    expect(events).toMatchObject([{ table: tables[at], row: { id: at }, changed: ["createdAt"] }]);
    expect(Object.entries(events[0].row)).toContainEqual(["__proto__", "kept"]);
  }
});

test("writes to a partitioned table, to a partition and to one attached later arrive under the parent's name", async () => {
  const { after } = await watching(`create table t (id int primary key, v text) partition by range (id);
    create table low partition of t for values from (0) to (10)`);
  const events = await after(`insert into t values (1, 'parent'); insert into low values (2, 'partition');
    create table high (v text, id int not null); alter table t attach partition high for values from (10) to (20);
    insert into high values ('attached', 11); update t set id = 12 where id = 1`);
  expect(events.map(({ table, op, row }) => [table, op, row])).toEqual([
    ["public.t", "insert", { id: 1, v: "parent" }],
    ["public.t", "insert", { id: 2, v: "partition" }],
    ["public.t", "insert", { id: 11, v: "attached" }],
    ["public.t", "delete", { id: 1, v: "parent" }],
    ["public.t", "insert", { id: 12, v: "parent" }],
  ]);
});

test("an insert is logged before the update that another trigger makes in answer to it", async () => {
  const { after } = await watching(`create table t (id int primary key, v text);
    create function stamp() returns trigger language plpgsql as $$ begin update t set v = 'stamped' where id = new.id; return null; end $$;
    create trigger a_stamp after insert on t for each row execute function stamp()`);
  expect(brief(await after("insert into t values (1)"))).toEqual(["insert 1", "update 1"]);
});

test("columns can be added, dropped, renamed and retyped with events pending, each of which keeps its own shape", async () => {
  const db = await database("create table t (id int primary key, a int, b text)");
  const { handler, events } = recorder({ on: ALL_OPS, order: "table" });
  await install({ ...db.config, handlers: [handler] });
  const [writer, stale] = [await db.connect(), await db.connect()];
  for (let id = 0; id < 10; id++) await writer.query(`insert into t values (${id}, 1, 'b')`);
  await stale.query("begin isolation level repeatable read; select 1");
  const migrations = ["add c boolean default true", "drop b", "rename a to z", "alter z type text"];
  for (const [at, migration] of migrations.entries()) {
    await db.sql(`alter table t ${migration}`);
    await writer.query(`insert into t values (${10 + at}, 1)`);
  }
  await stale.query("insert into t values (14, 'stale'); commit");
  await runOnce({ ...db.config, handlers: [handler] });
  expect(events.slice(9).map(({ row }) => row)).toEqual([
    { id: 9, a: 1, b: "b" },
    { id: 10, a: 1, b: null, c: true },
    { id: 11, a: 1, c: true },
    { id: 12, z: 1, c: true },
    { id: 13, z: "1", c: true },
    { id: 14, z: "stale", c: true },
  ]);
});

test("a renamed table keeps its writers and its pending events", async () => {
  const db = await database();
  await install({ ...db.config, handlers: [recorder().handler] });
  await db.sql("insert into t values (1); alter table t rename to u; insert into u values (2)");
  const { handler, ids } = recorder({ table: "public.u", order: "table" });
  await runOnce({ ...db.config, handlers: [handler] });
  expect(ids()).toEqual([1, 2]);
});

test("an omitted column never enters the log, even after it is renamed", async () => {
  const { db, after } = await watching(
    "create table t (id int primary key, v text, secret text)",
    {},
    { tables: { "public.t": { omit: ["secret"] } } },
  );
  const events = await after(`insert into t values (1, 'a', 'hunter2'); update t set secret = 'hunter3';
    alter table t rename secret to password; update t set v = 'b'; alter table t add secret text; delete from t`);
  expect(events.map(({ row }) => row)).toEqual([
    { id: 1, v: "a" },
    { id: 1, v: "b" },
    { id: 1, v: "b" },
  ]);
  expect(await db.value("select count(*)::int from rowcall.event e where e::text like '%hunter%'")).toBe(0);
});

test("writes under session_replication_role = replica are captured only with `replicated`", async () => {
  const { db, drain } = await watching();
  const replicate = (id) =>
    db.admin("set session_replication_role = replica", `insert into t values (${id})`);
  await replicate(1);
  await install({ ...db.config, handlers: [], tables: { "public.t": { replicated: true } } });
  await replicate(2);
  expect(brief(await drain())).toEqual(["insert 2"]);
});

test("a prepared transaction succeeds, and is delivered when it is committed", async () => {
  const db = await database(undefined, { cluster: await ownCluster({ max_prepared_transactions: 5 }) });
  const { handler, ids } = recorder();
  const polling = await db.start(handler);
  await db.sql("begin; insert into t values (1); prepare transaction 'first'");
  await db.sql("insert into t values (2)");
  await expect.poll(ids).toEqual([2]);
  await db.sql("commit prepared 'first'");
  await expect.poll(ids).toEqual([2, 1]);
  await polling.stop();

  await db.start(handler, { notify: true });
  await db.listening();
  await db.sql(
    "begin; set local rowcall.notify = 'off'; insert into t values (3); prepare transaction 'second'",
  );
  await db.sql("commit prepared 'second'");
  await expect.poll(ids).toEqual([2, 1, 3]);
});

test("concurrent serializable writers do not fail because of the log", async () => {
  const { db, drain } = await watching();
  const writers = [await db.connect(), await db.connect()];
  for (const writer of writers) await writer.query("begin isolation level serializable");
  for (const id of [0, 1, 2, 3]) await writers[id % 2].query(`insert into t values (${id})`);
  for (const writer of writers) await writer.query("commit");
  expect(await drain()).toHaveLength(4);
});
