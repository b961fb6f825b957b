import { setImmediate as turn } from "node:timers/promises";
import { sql } from "drizzle-orm";
import { drizzle } from "drizzle-orm/node-postgres";
import { expect, test } from "vitest";
import { resolveHandler } from "../src/core/handler/resolve.ts";
import {
  defineHandler,
  install,
  listDeadLetters,
  PermanentError,
  RetryAfterError,
  runOnce,
} from "../src/index.ts";
import { ALL_OPS, database, gate, range, recorder, sorted, until } from "./support/database.ts";
import { WITH_EFFECTS } from "./support/project.ts";

const QUICK = { attempts: 3, backoffMs: 1 };
const deadLetters = (db, count = 1) =>
  until(async () => {
    const letters = await listDeadLetters(db.config);
    return letters.length >= count && letters;
  });

test("`on`, `columns` and `when` choose the events, and an update that changes nothing is skipped", async () => {
  const db = await database("create table t (id int primary key, v text, other text)");
  const inserts = recorder({ name: "inserts" });
  const updates = recorder({ name: "updates", on: ["update"] });
  const ofV = recorder({ name: "of_v", on: ALL_OPS, columns: ["v"] });
  const chosen = recorder({ name: "chosen", on: ALL_OPS, when: ({ row }) => row.other === "x" });
  const worker = await db.start([inserts, updates, ofV, chosen].map(({ handler }) => handler));
  await db.sql(
    "insert into t values (1); update t set v = 'a'; update t set v = v; update t set other = 'x'; delete from t",
  );
  await worker.idle();
  expect([inserts, updates, ofV, chosen].map(({ events }) => events.map(({ op }) => op).join())).toEqual([
    "insert",
    "update,update",
    "insert,update,delete",
    "update,delete",
  ]);
});

test("a failed event is retried with the same id, fresh values and a growing attempt", async () => {
  const db = await database();
  const tries = [];
  const delays = [];
  const { handler, events } = recorder({
    retry: { backoffMs: (attempt) => delays.push(attempt) },
    handle(event) {
      tries.push([event.id, event.attempt, event.row.v]);
      event.row.v = "spoiled";
      if (event.attempt < 3) throw new Error("not yet");
    },
  });
  await db.start(handler);
  await db.sql("insert into t values (1, 'a')");
  await expect.poll(() => events.length).toBe(1);
  expect(tries).toEqual([1, 2, 3].map((attempt) => [events[0].id, attempt, "a"]));
  expect(delays).toEqual([1, 2]);
});

test("the default retries ride out a day's outage", () => {
  const { attempts, backoff } = resolveHandler(recorder().handler);
  expect(range(attempts - 1).reduce((sum, attempt) => sum + backoff(attempt), 0)).toBeGreaterThan(86_400_000);
});

test("an event out of attempts is kept with its row and every error, and the row stays out of the logs", async () => {
  const db = await database();
  const handle = ({ attempt }) =>
    Promise.reject(Object.assign(new Error(`failure ${attempt}\0`), { detail: "private" }));
  await db.start(recorder({ retry: QUICK, handle }).handler);
  await db.sql("insert into t values (1, 'private')");
  const [letter] = await deadLetters(db);
  expect(letter).toMatchObject({
    handler: "h",
    event: { op: "insert", row: { id: 1, v: "private" }, attempt: 3 },
  });
  expect(letter.errors.map(({ message }) => message)).toEqual([1, 2, 3].map((n) => `failure ${n}\\u0000`));
  expect(await db.status()).toMatchObject({ pending: 0, dead: 1 });
  expect(db.logged(/dead letter/)).toHaveLength(1);
  expect(JSON.stringify(db.logs)).not.toContain("private");
});

test("a handler can fail for good at once, or choose when to be retried", async () => {
  const db = await database();
  const handle = ({ row }) =>
    Promise.reject(row.id === 1 ? new PermanentError("never") : new RetryAfterError(7_200_000));
  const worker = await db.start(recorder({ retry: QUICK, handle }).handler);
  await db.sql("insert into t values (1), (2)");
  await worker.idle();
  expect(await deadLetters(db)).toMatchObject([
    { event: { row: { id: 1 } }, errors: [{ message: "never" }] },
  ]);
  expect(await db.status()).toMatchObject({ pending: 1, retrying: 1 });
  expect(
    await db.value(
      "select round(extract(epoch from run_at - now()) / 3600)::int from rowcall_jobs.jobs where locked_at is null",
    ),
  ).toBe(2);
});

test.each([[undefined], [null], ["a string"], [Object.create(null)]])(
  "throwing %o is a failure like any other",
  async (thrown) => {
    const db = await database();
    await db.start(recorder({ retry: { attempts: 1 }, handle: () => Promise.reject(thrown) }).handler);
    await db.sql("insert into t values (1)");
    expect((await deadLetters(db))[0].errors[0].message).not.toBe("");
  },
);

test("a `when` that throws or is async fails its event rather than dropping or passing it", async () => {
  const db = await database();
  const when = ({ row }) => (row.id === 1 ? row.missing.field : Promise.resolve(false));
  const { handler, events } = recorder({ retry: { attempts: 1 }, when });
  await db.start(handler);
  await db.sql("insert into t values (1), (2)");
  expect(await deadLetters(db, 2)).toHaveLength(2);
  expect(events).toEqual([]);
});

test("with `transaction`, the writes of failed attempts are undone", async () => {
  const db = await database(WITH_EFFECTS);
  const { handler, events } = recorder({
    transaction: true,
    retry: QUICK,
    async handle({ row, attempt }, { db }) {
      await db.query("insert into public.effects (id) values ($1)", [row.id]);
      if (row.id % 3 === 0 && attempt < 3) throw new Error("after the write");
    },
  });
  const worker = await db.start(handler);
  await db.sql("insert into t select generate_series(1, 300)");
  await expect.poll(() => events.length).toBe(300);
  await worker.idle();
  expect(await db.column("select id from effects order by id")).toEqual(range(300));
});

test.each([
  ["commits by itself", (db) => db.query("commit"), /cannot run "commit"/],
  ["swallows a failed query", (db) => db.query("select 1 / 0").catch(() => {}), /division by zero/],
  [
    "breaks a deferred constraint",
    (db) => db.query("insert into public.effects (id) values (1)"),
    /duplicate key/,
  ],
])("a transactional handler that %s fails, and writes nothing", async (_, misstep, message) => {
  const db = await database(
    `${WITH_EFFECTS}; alter table effects add unique (id) deferrable initially deferred`,
  );
  const handle = async (_event, { db }) => {
    await db.query("insert into public.effects (id) values (1)");
    await misstep(db);
  };
  await db.start(recorder({ transaction: true, retry: { attempts: 1 }, handle }).handler);
  await db.sql("insert into t values (1)");
  expect((await deadLetters(db))[0].errors[0].message).toMatch(message);
  expect(await db.sql("select from effects")).toEqual([]);
});

test("a handler that never returns times out, its signal aborts and its transaction is rolled back", async () => {
  const db = await database(WITH_EFFECTS);
  const contexts = [];
  const handle = async ({ row }, ctx) => {
    contexts.push(ctx);
    await ctx.db.query("insert into public.effects (id) values (1)");
    await (row.id === 1 ? new Promise(() => {}) : ctx.db.query("select pg_sleep(1000)"));
  };
  await db.start(recorder({ transaction: true, timeoutMs: 500, retry: { attempts: 1 }, handle }).handler);
  await db.sql("insert into t values (1), (2)");
  expect(await deadLetters(db, 2)).toMatchObject([
    { errors: [{ code: "timeout" }] },
    { errors: [{ code: "timeout" }] },
  ]);
  expect(contexts.map(({ signal }) => signal.aborted)).toEqual([true, true]);
  await expect(contexts[0].db.query("insert into public.effects (id) values (2)")).rejects.toMatchObject({
    code: "handler_ended",
  });
  expect(await db.sql("begin; lock table effects; commit; select from effects")).toEqual([]);
});

test("no more than `concurrency` calls run at once, and that many do", async () => {
  const db = await database();
  const { opened, open } = gate();
  let [running, most] = [0, 0];
  const handle = async () => {
    most = Math.max(most, ++running);
    await opened;
    await turn();
    running--;
  };
  const { handler, events } = recorder({ concurrency: 4, handle });
  const worker = await db.start(handler);
  await db.sql("insert into t select generate_series(1, 500)");
  await until(() => running === 4);
  open();
  await worker.idle();
  expect([most, events.length]).toEqual([4, 500]);
});

test("transactional handlers that outnumber the pool's connections all finish", async () => {
  const db = await database(WITH_EFFECTS);
  const handle = ({ row }, { db }) => db.query("insert into public.effects (id) values ($1)", [row.id]);
  const worker = await db.start(recorder({ transaction: true, concurrency: 30, handle }).handler, {
    poolSize: 2,
  });
  await db.sql("insert into t select generate_series(1, 200)");
  await worker.idle();
  expect(await db.column("select id from effects order by id")).toEqual(range(200));
});

test("a handler that updates its own row for ever is stopped, with a message that names the loop", async () => {
  const db = await database("create table t (id int primary key, v int)");
  const handle = (_event, { db }) => db.query("update public.t set v = v + 1");
  await db.start(recorder({ name: "bump", on: ALL_OPS, handle }).handler);
  await db.sql("insert into t values (1, 0)");
  expect((await deadLetters(db))[0].errors).toMatchObject([
    { code: "loop", message: expect.stringMatching(/depth 50: bump (→|->) bump/) },
  ]);
  expect(await db.value("select v from t")).toBe(50);
});

test("handleBatch gets full batches, and one bad event does not take its batch with it", async () => {
  const db = await database(WITH_EFFECTS);
  const sizes = [];
  const handler = defineHandler({
    name: "h",
    table: "public.t",
    transaction: true,
    batchSize: 50,
    retry: QUICK,
    async handleBatch(events, { db }) {
      sizes.push(events.length);
      const ids = events.map(({ row }) => row.id);
      await db.query("insert into public.effects (id) select unnest($1::int[])", [ids]);
      if (ids.includes(77)) throw new Error("bad");
    },
  });
  const worker = await db.start(handler);
  await db.sql("insert into t select generate_series(1, 500)");
  expect(await deadLetters(db)).toMatchObject([{ event: { row: { id: 77 } } }]);
  await worker.idle();
  expect(await db.column("select id from effects order by id")).toEqual(range(500).filter((id) => id !== 77));
  expect(Math.max(...sizes)).toBe(50);
});

test("a rate limit holds across workers", async () => {
  const db = await database();
  const starts = [];
  const { handler, ids } = recorder({ rateLimit: { limit: 20 }, handle: () => starts.push(Date.now()) });
  await Promise.all([db.start(handler), db.start(handler)]);
  const before = Date.now();
  await db.sql("insert into t select generate_series(1, 30)");
  await expect.poll(() => sorted(ids())).toEqual(range(30));
  // However slow the machine, the nth call cannot start before its turn.
  for (const [n, at] of starts.entries()) expect(at - before).toBeGreaterThanOrEqual(n * 50 - 5);
});

test("ctx.log is bound to the handler and the event, and a copy of ctx keeps it", async () => {
  const db = await database();
  const { handler, events } = recorder({ handle: (_event, ctx) => ({ ...ctx }).log.info("hello") });
  await install({ ...db.config, handlers: [handler] });
  await db.sql("insert into t values (1)");
  await runOnce({ ...db.config, handlers: [handler] });
  expect(db.logged(/hello/)).toMatchObject([{ handler: "h", event: events[0].id }]);
});

test("it works where transactions are serializable by default", async () => {
  const db = await database(WITH_EFFECTS);
  await db.sql(`alter database ${db.name} set default_transaction_isolation = 'serializable'`);
  const handle = ({ row }, { db }) => db.query("insert into public.effects (id) values ($1)", [row.id]);
  await db.start(recorder({ transaction: true, retry: { backoffMs: 1 }, handle }).handler);
  await db.sql("insert into t select generate_series(1, 200)");
  await expect.poll(() => db.column("select id from effects order by id")).toEqual(range(200));
});

test("a stopped worker leaves no turns booked far ahead, and a raised limit applies at once", async () => {
  const db = await database();
  const slow = recorder({ rateLimit: { limit: 1, perMs: 3_600_000 } });
  const worker = await db.start(slow.handler);
  await db.sql("insert into t select generate_series(1, 30)");
  await until(() => slow.events.length === 1);
  await worker.stop();
  const quick = recorder({ rateLimit: { limit: 1000 } });
  await (await db.start(quick.handler)).idle();
  expect(quick.events).toHaveLength(29);
});

test("slow transactional handlers leave connections for the others", async () => {
  const db = await database();
  const { opened } = gate();
  let holding = 0;
  const slow = ["a", "b"].map(
    (name) => recorder({ name, transaction: true, handle: () => ++holding && opened }).handler,
  );
  const quick = recorder({ on: ["update"], handle: (_event, { db }) => db.query("select 1") });
  await db.start([...slow, quick.handler]);
  await db.sql("insert into t select generate_series(1, 30)");
  await until(() => holding >= 12);
  await db.sql("update t set v = 'x'");
  await expect.poll(() => quick.events.length).toBe(30);
});

test("a transaction can choose its isolation level and role, and no setting outlasts its handler", async () => {
  const db = await database(WITH_EFFECTS);
  const role = `${db.name}_tenant`;
  await db.admin(
    `create role ${role}`,
    `grant ${role} to ${db.name}`,
    `grant all on effects, effects_n_seq to ${role}`,
  );
  const inTransaction = recorder({
    transaction: true,
    async handle({ row }, { db }) {
      await db.query(`set transaction isolation level repeatable read; set local role ${role}`);
      await db.query("insert into public.effects (id) values ($1)", [row.id]);
    },
  });
  const careless = recorder({ name: "careless", handle: (_event, { db }) => db.query(`set role ${role}`) });
  const worker = await db.start([inTransaction.handler, careless.handler]);
  for (const id of range(5)) await db.sql(`insert into t values (${id})`).then(() => worker.idle());
  expect(await db.column("select id from effects order by id")).toEqual(range(5));
  expect(db.logs.filter(({ level }) => level > 30)).toEqual([]);
});

test("a COMMIT hidden behind another statement is not retried", async () => {
  const db = await database(WITH_EFFECTS);
  const handle = (_event, { db }) =>
    db
      .query("insert into public.effects (id) values (1); commit")
      .then(() => Promise.reject(new Error("after")));
  await db.start(recorder({ transaction: true, retry: QUICK, handle }).handler);
  await db.sql("insert into t values (1)");
  expect((await deadLetters(db))[0].errors).toMatchObject([
    { message: expect.stringContaining("Take the COMMIT out") },
  ]);
  expect(await db.column("select id from effects")).toEqual([1]);
});

test("an error's cause is kept with the dead letter, and the values that Drizzle quotes stay out of the logs", async () => {
  const db = await database();
  const handle = ({ row }, ctx) =>
    drizzle({ client: ctx.db }).execute(sql`insert into public.t values (1, ${row.v})`);
  await db.start(recorder({ retry: { attempts: 1 }, handle }).handler);
  await db.sql("insert into t values (1, 'private')");
  expect((await deadLetters(db))[0].errors).toMatchObject([
    { code: "23505", message: expect.stringContaining("Caused by: duplicate key") },
  ]);
  expect(JSON.stringify(db.logs)).not.toContain("private");
});
