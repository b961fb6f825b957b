import { once } from "node:events";
import { describe, expect, test } from "vitest";
import {
  backfill,
  defineHandler,
  install,
  listDeadLetters,
  PermanentError,
  replay,
  runOnce,
  uninstall,
} from "../../src/index.ts";
import { database, gate, range, recorder, sorted, until } from "../support/database.ts";
import { WITH_EFFECTS } from "../support/project.ts";
import { configOf, deathCodes, findings, hold, setDefaults, throughout } from "./common.ts";

const JAKARTA = ["datestyle = 'SQL, DMY'", "timezone = 'Asia/Jakarta'"];

test("a replay works whatever the DateStyle and time zone", async () => {
  const db = await database();
  await setDefaults(db, ...JAKARTA);
  const { handler, ids } = recorder({ order: "table" });
  const worker = await db.start(handler);
  await db.sql("insert into t values (1), (2)");
  await worker.idle();
  expect(await replay("h", { ...db.config, since: new Date("2020-01-13T00:00Z") })).toEqual({ events: 2 });
  await db.sql("insert into t values (3)");
  await expect.poll(ids).toEqual([1, 2, 1, 2, 3]);
});

test("a dead letter's dates are right whatever the DateStyle and time zone", async () => {
  const db = await database();
  await setDefaults(db, ...JAKARTA);
  const worker = await db.start(recorder({ handle: () => Promise.reject(new PermanentError("no")) }).handler);
  await db.sql("insert into t values (1)");
  await worker.idle();
  const [{ diedAt, event, errors }] = await listDeadLetters(db.config);
  for (const date of [diedAt, event.at, errors[0].at])
    expect(Math.abs(Date.now() - date)).toBeLessThan(60_000);
});

test.each(["standard_conforming_strings = off", "quote_all_identifiers = on", "search_path = ''"])(
  "with %s, everything from install to uninstall works",
  async (setting) => {
    const db = await database(String.raw`create table t (id text primary key, "a\b" text, "c\d" text);
      insert into t values ('\x', '\n', 'secret')`);
    await setDefaults(db, setting);
    const recording = recorder({
      table: "public.t",
      order: { by: ["a\\b"] },
      retry: { attempts: 2, backoffMs: 1 },
      transaction: true,
      handle({ row, attempt }) {
        if (row.id === "dead" || attempt === 1) throw new Error("C:\\new");
      },
    });
    const config = { ...configOf(db, recording), tables: { "public.t": { omit: ["c\\d"] } } };
    await install(config);
    expect((await install(config)).sql).toBe("");
    await backfill("h", db.config);
    const worker = await db.start(recording.handler);
    await expect.poll(recording.ids).toEqual(["\\x"]);
    await db.sql("insert into public.t values ('dead', $1, 'secret'), ('it''s', $1, 'secret')", ["\\n"]);
    await expect.poll(recording.ids).toEqual(["\\x", "it's"]);
    expect(recording.events.map(({ table, row }) => [table, row])).toEqual(
      recording.ids().map((id) => ["public.t", { id, "a\\b": "\\n" }]),
    );
    expect((await listDeadLetters(db.config))[0].errors[0].message).toBe("C:\\new");
    expect((await findings(db, recording)).map(({ code }) => code)).toEqual(["dead_letters"]);
    await worker.stop();
    expect(await uninstall({ ...db.config, force: true })).toBe(true);
  },
);

test("with an empty search_path, a backfill by a citext key sends every row", async () => {
  const db = await database(`create extension citext; create table t (id citext primary key, v int);
    insert into t select case when n % 2 = 0 then upper(md5(n::text)) else md5(n::text) end, n
    from generate_series(1, 1500) n`);
  await setDefaults(db, "search_path = ''");
  const recording = recorder({ table: "public.t" });
  await install(configOf(db, recording));
  await backfill("h", db.config);
  await runOnce(configOf(db, recording));
  expect(recording.events.length).toBe(1500);
  expect(sorted(recording.values())).toEqual(range(1500));
});

describe("under a statement_timeout of 40 ms", () => {
  test("an install that has to wait for a writer succeeds", async () => {
    const db = await database();
    await setDefaults(db, "statement_timeout = 40");
    const writer = await hold(db, "insert into t values (1)");
    const waited = () =>
      db.admin(`select from pg_stat_activity where datname = current_database()
        and wait_event_type = 'Lock' and query_start < clock_timestamp() - interval '60 ms'`);
    let ended = false;
    await Promise.all([
      install(configOf(db, recorder())).finally(() => {
        ended = true;
      }),
      until(async () => ended || (await waited()).length > 0).then(writer.release),
    ]);
    expect(await db.status()).toMatchObject({ pending: 0 });
  });

  test("a backlog is counted and drained", async () => {
    const BACKLOG = 100_000;
    const db = await database();
    let handled = 0;
    const handleBatch = (events) => {
      handled += events.length;
    };
    const handler = defineHandler({ name: "h", table: "t", order: "none", batchSize: 1000, handleBatch });
    await install(configOf(db, { handler }));
    await db.admin(`insert into t select generate_series(1, ${BACKLOG})`);
    await setDefaults(db, "statement_timeout = 40");
    expect(await db.status()).toMatchObject({ pending: BACKLOG });
    await runOnce(configOf(db, { handler }));
    expect(handled).toBe(BACKLOG);
  });
});

test("a short lock_timeout does not fail an event when Rowcall's own write has to wait", async () => {
  const db = await database();
  await setDefaults(db, "lock_timeout = 10");
  const [started, locked] = [gate(), gate()];
  const handle = () => {
    started.open();
    return locked.opened;
  };
  const { handler } = recorder({ transaction: true, retry: { attempts: 1 }, handle });
  const worker = await db.start(handler);
  await db.sql("insert into t values (1)");
  await started.opened;
  const blocker = await hold(db, "set local lock_timeout = 0; lock table rowcall.job in exclusive mode");
  locked.open();
  await db.admin("select pg_sleep(0.3)");
  await blocker.release();
  await worker.idle();
  expect(await deathCodes(db)).toEqual([]);
});

test("a short idle_session_timeout does not disturb a worker", async () => {
  const db = await database();
  await setDefaults(db, "idle_session_timeout = 300");
  const { handler, ids } = recorder({ retry: { attempts: 1 }, handle: (_, { db }) => db.query("select") });
  await db.start(handler);
  const expectQuiet = () => expect(db.logs.filter(({ level }) => level > 30)).toEqual([]);
  for (const id of [1, 2]) {
    await once(await db.connect(), "error");
    await throughout(200, expectQuiet);
    await db.admin(`insert into t values (${id})`);
    await expect.poll(ids).toEqual(range(id));
  }
  expectQuiet();
});

test.each([
  ["repeatable read", "by default"],
  ["serializable", "by default"],
  ["repeatable read", "set by the handler"],
  ["serializable", "set by the handler"],
])("under %s %s, Rowcall's own writes fail no slow transactional event", async (level, how) => {
  const db = await database(WITH_EFFECTS);
  if (how === "by default") await setDefaults(db, `default_transaction_isolation = '${level}'`);
  const recording = recorder({
    transaction: true,
    retry: { attempts: 1 },
    async handle({ row }, { db }) {
      if (how !== "by default") await db.query(`set transaction isolation level ${level}`);
      await db.query("insert into effects (id) values ($1)", [row.id]);
      if (row.id > 100 && row.id % 25 === 0) await db.query("select pg_sleep(1.5)");
    },
  });
  await install(configOf(db, recording));
  await db.sql("insert into t select generate_series(1, 200)");
  await runOnce(configOf(db, recording));
  expect(await deathCodes(db)).toEqual([]);
  expect(await db.column("select id from effects order by id")).toEqual(range(200));
});

test.each([
  ["queries again", (db) => db.query("select")],
  ["returns", () => {}],
])("a handler that %s after idle_in_transaction_session_timeout fails with that cause", async (_, next) => {
  const db = await database();
  await setDefaults(db, "idle_in_transaction_session_timeout = 200");
  const { handler } = recorder({
    transaction: true,
    retry: { attempts: 1 },
    async handle(_event, ctx) {
      const [{ pid }] = (await ctx.db.query("select pg_backend_pid() as pid")).rows;
      await until(
        async () => (await db.sql("select from pg_stat_activity where pid = $1", [pid])).length === 0,
      );
      await next(ctx.db);
    },
  });
  const worker = await db.start(handler);
  await db.sql("insert into t values (1)");
  await worker.idle();
  expect(await deathCodes(db)).toEqual(["25P03"]);
});
