import { expect, test } from "vitest";
import {
  backfill,
  defineHandler,
  install,
  PermanentError,
  RetryAfterError,
  retryDeadLetters,
  retryNow,
  runOnce,
  skipRetries,
} from "../../src/index.ts";
import { database, range, sorted, until } from "../support/database.ts";

const HOUR_MS = 3_600_000;
const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));
const rows = (from, to, v) => `insert into t select generate_series(${from}, ${to}), '${v}'`;

/** A handler that calls a service, which refuses "bad" rows, and all rows while it is down. */
function calling({ batch = false, error = () => new Error("refused"), ms = 0, ...options } = {}) {
  const service = { down: false, calls: [], done: [], running: 0 };
  const call = async (events) => {
    service.calls.push({ events, beside: service.running++ });
    if (ms > 0) await sleep(ms);
    service.running--;
    if (service.down || events.some(({ row }) => row.v === "bad")) throw error();
    service.done.push(...events.map(({ row }) => row.id));
  };
  const handling = batch ? { handleBatch: call } : { handle: (event) => call([event]) };
  return { service, handler: defineHandler({ name: "h", table: "public.t", ...options, ...handling }) };
}

/** Starts a worker on a backlog. */
async function startOn(db, backlog, handler, options) {
  await install({ ...db.config, handlers: [handler] });
  await db.sql(backlog);
  return db.start(handler, options);
}
const braked = (db) => until(() => db.value("select braked from rowcall.status"));
/** Resolves to how many calls are made until these rows are done. */
async function callsUntil(service, ids, timeoutMs = 15_000) {
  const before = service.calls.length;
  await until(() => ids.every((id) => service.done.includes(id)), timeoutMs);
  return service.calls.length - before;
}

test.each([
  { concurrency: 10, error: () => new RetryAfterError(60_000) },
  { concurrency: 100, order: "none", retry: { backoffMs: 0 } },
  { concurrency: 100, batch: true },
  { concurrency: 100, batch: true, batchSize: 40, ms: 5, retry: { attempts: 1 } },
])("5,000 events that all fail make under 1,000 calls in 5 s: %o", async (options) => {
  const db = await database();
  const { handler, service } = calling(options);
  await startOn(db, rows(1, 5000, "bad"), handler);
  await sleep(5000);
  expect(service.calls.length).toBeLessThan(1000);
  expect(await db.status()).toMatchObject({ braked: true, stalled: null });
});

test.each([{}, { batch: true }, { transaction: true }, { order: "none" }, { rateLimit: { limit: 2000 } }])(
  "an outage kills no event, and then all of them run once: %o",
  async (options) => {
    const db = await database();
    const retry = { attempts: 2, backoffMs: HOUR_MS };
    const { handler, service } = calling({ ...options, retry, brake: { after: 20 } });
    service.down = true;
    const worker = await startOn(db, rows(1, 1000, "ok"), handler);
    await braked(db);
    await until(() => service.calls.length > 40 && service.calls.slice(-5).every(({ beside }) => !beside));
    expect(await db.status()).toMatchObject({ pending: 1000, dead: 0 });
    expect((await db.status()).retrying).toBeLessThan(300);

    service.down = false;
    await db.sql("select rowcall.bring_forward(null)");
    await worker.idle();
    expect(service.done.length).toBeGreaterThanOrEqual(990);
    // A probe may have been under way just then, and saves its up to ten failures only at its end.
    await db.sql("select rowcall.bring_forward(null)");
    await worker.idle();
    expect(sorted(service.done)).toEqual(range(1000));
    await expect.poll(() => db.status()).toMatchObject({ pending: 0, dead: 0, braked: false });
    expect([db.logged(/brake is on/).length, db.logged(/brake is off/).length]).toEqual([1, 1]);
  },
);

test.each([{ ms: 0 }, { ms: 30 }, { ms: 30, transaction: true }, { ms: 5, batch: true }])(
  "quick retries do not use up their attempts before it goes on: %o",
  async (options) => {
    const db = await database();
    const { handler } = calling({ retry: { attempts: 3, backoffMs: 10 }, ...options });
    await startOn(db, rows(1, 2000, "bad"), handler);
    await braked(db);
    expect(await db.status()).toMatchObject({ dead: 0 });
  },
);

test("probes come one at a time with one event, the first of its key, and outlast their attempts", async () => {
  const db = await database();
  const { handler, service } = calling({
    batch: true,
    batchSize: 2,
    on: ["insert", "update"],
    ms: 20,
    concurrency: 1,
    retry: { attempts: 3, backoffMs: 0 },
    brake: { after: 3 },
  });
  service.down = true;
  const worker = await startOn(db, `${rows(1, 4, "first")}; update t set v = 'second'`, handler);
  await braked(db);
  const before = service.calls.length;
  const probes = () => service.calls.slice(before).map(({ events }) => events);
  await until(() => probes().some(([{ attempt }]) => attempt > 4));
  for (const events of probes()) expect(events).toMatchObject([{ row: { v: "first" } }]);
  // The events take turns.
  expect(new Set(probes().map(([{ row }]) => row.id)).size).toBe(4);
  service.down = false;
  await worker.idle();
  await until(() => service.done.length === 8);
  expect(await db.status()).toMatchObject({ dead: 0 });
});

test("a probe is never a retry before its time, and a signal has one made at once when it is due", async () => {
  const db = await database();
  const { handler, service } = calling({ error: () => new RetryAfterError(HOUR_MS), brake: { after: 5 } });
  service.down = true;
  const worker = await startOn(db, rows(1, 8, "ok"), handler);
  await until(() => service.calls.length === 8);
  await worker.idle();
  await worker.idle();
  expect([service.calls.length, (await db.status()).braked]).toEqual([8, true]);
  service.down = false;
  await db.listening();
  await db.sql("select rowcall.bring_forward(null); select pg_notify('rowcall', 'control')");
  await callsUntil(service, range(8));
});

test.each([
  ["it is turned off", { brake: false }],
  ["the errors are permanent", { error: () => new PermanentError("no") }],
  ["there is one key", { order: "table", retry: { attempts: 1 } }],
])("it does not go on if %s", async (_, options) => {
  const db = await database();
  const { handler, service } = calling({ retry: { backoffMs: HOUR_MS }, ...options });
  await (await startOn(db, rows(1, 150, "bad"), handler)).idle();
  expect([service.calls.length, db.logged(/brake/)]).toEqual([150, []]);
});

test("a success between failures keeps it off, a skip does not, and timeouts count", async () => {
  const db = await database();
  const handler = defineHandler({
    name: "h",
    table: "public.t",
    concurrency: 1,
    timeoutMs: 20,
    retry: { backoffMs: HOUR_MS },
    brake: { after: 3 },
    when: ({ row }) => row.v !== "skip",
    handle: ({ row }) => row.v === "bad" && new Promise(() => {}),
  });
  const worker = await db.start(handler);
  const add = async (...values) => {
    for (const v of values) {
      await db.sql("insert into t select count(*), $1 from t", [v]);
      await worker.idle();
    }
    return db.logged(/brake is on/).length;
  };
  expect(await add("bad", "bad", "ok", "bad", "bad", "skip")).toBe(0);
  expect(await add("bad")).toBe(1);
});

test.each([
  {},
  { batch: true },
  { order: "none", transaction: true },
  { order: { by: ["id"] }, concurrency: 1 },
])("healthy events behind 10,000 bad rows run, from the backlog and later: %o", async (options) => {
  const db = await database();
  const { handler, service } = calling({ retry: { backoffMs: HOUR_MS }, ...options });
  const backlog = [rows(1, 10_000, "bad"), rows(10_001, 10_003, "ok"), rows(10_004, 10_008, "bad")];
  await startOn(db, backlog.join(";"), handler);
  expect(await callsUntil(service, range(3, 10_001))).toBeLessThan(1500);

  await braked(db);
  await db.sql([rows(20_001, 20_030, "ok"), rows(20_031, 20_033, "bad")].join(";"));
  expect(await callsUntil(service, range(30, 20_001))).toBeLessThan(1500);
  expect(new Set(service.done).size).toBe(service.done.length);
});

test("a new event is probed when the pace has slowed, though it commits late and skipped rows follow it", async () => {
  const db = await database();
  const { handler, service } = calling({ when: ({ row }) => row.v !== "skip", brake: { after: 10 } });
  await install({ ...db.config, handlers: [handler] });
  const late = await db.connect();
  await late.query(`begin; ${rows(0, 0, "ok")}`);
  const worker = await startOn(db, rows(1, 3000, "bad"), handler, { leaseMs: 1500 });
  await worker.idle();
  // It has now been braked for longer than a lease.
  expect(await db.status()).toMatchObject({ braked: true, stalled: null });
  await late.query("commit");
  expect(await callsUntil(service, [0])).toBeLessThan(50);

  await braked(db);
  await db.sql(`${rows(4000, 4000, "ok")}; ${rows(4001, 7000, "skip")}`);
  expect(await callsUntil(service, [4000])).toBeLessThan(100);
  expect(db.logs.filter(({ code }) => code === "stalled")).toEqual([]);
});

test("nor does a healthy event wait for slow bad rows once successes have made the brake reluctant", async () => {
  const db = await database();
  const { handler, service } = calling({ ms: 30, retry: { backoffMs: HOUR_MS }, brake: { after: 20 } });
  await startOn(db, rows(1, 10_000, "bad"), handler);
  for (const id of range(3, 10_001)) {
    await braked(db);
    await db.sql(rows(id, id, "ok"));
    await callsUntil(service, [id]);
    await until(() => db.logged(/brake is on/).length > db.logged(/brake is off/).length || id === 10_003);
  }
  await db.sql(rows(10_004, 10_004, "ok"));
  expect(await callsUntil(service, [10_004])).toBeLessThan(2000);
  await db.sql(`${rows(20_001, 30_000, "bad")}; ${rows(30_001, 30_001, "ok")}`);
  expect(await callsUntil(service, [30_001])).toBeLessThan(800);
});

test("healthy events run amid a stream of bad rows", async () => {
  const db = await database();
  const { handler, service } = calling({ retry: { backoffMs: HOUR_MS }, brake: { after: 1000 } });
  await startOn(db, rows(1, 3000, "bad"), handler);
  await braked(db);
  await db.sql(rows(4000, 4000, "ok"));
  // A bad row comes every 80 ms, for as long as it waits.
  const deadline = Date.now() + 15_000;
  await db.sql(rows(4001, 4005, "bad"));
  for (let id = 4006; service.done.length === 0 && Date.now() < deadline; id++) {
    await db.sql(rows(id, id, "bad"));
    await sleep(80);
  }
  expect(service.done).toEqual([4000]);
});

test("successes show that the rows are at fault, so a pile of them is worked through, and a recovery undoes that", async () => {
  const db = await database();
  const { handler, service } = calling({
    retry: { backoffMs: HOUR_MS },
    concurrency: 1,
    brake: { after: 20 },
  });
  const worker = await startOn(
    db,
    [rows(1, 1500, "bad"), rows(1501, 1501, "ok"), rows(1502, 3000, "bad")].join(";"),
    handler,
  );
  for (const id of range(5, 4001)) {
    await worker.idle();
    await db.sql(rows(id, id, "ok"));
    await callsUntil(service, [id]);
  }
  await callsUntil(service, [1501]);
  await worker.idle();
  await db.sql(rows(5001, 5030, "ok"));
  await callsUntil(service, range(30, 5001));
  const before = db.logged(/brake is on/).length;
  await db.sql(rows(6001, 6030, "bad"));
  await until(() => db.logged(/brake is on/).length > before, 10_000);
}, 60_000);

test("a new event that failed as a probe is retried at the next success", async () => {
  const db = await database();
  const { handler, service } = calling({ retry: { backoffMs: 0 } });
  const worker = await startOn(db, rows(1, 5000, "bad"), handler);
  await worker.idle();
  service.down = true;
  await db.sql(rows(6000, 6000, "ok"));
  await until(() => db.value("select exists (select from rowcall.failure where event_id = 5001)"));
  await worker.idle();
  service.down = false;
  await db.sql(rows(6001, 6001, "ok"));
  await callsUntil(service, [6000, 6001], 10_000);
});

test.each(["retry", "dead letter"])("a %s that someone names is the next probe", async (kind) => {
  const db = await database();
  const { handler, service } = calling({ retry: { backoffMs: 0 }, brake: { after: 500 } });
  service.down = true;
  const worker = await startOn(db, `${rows(1, 1, "ok")}; ${rows(2, 3000, "bad")}`, handler);
  await worker.idle();
  if (kind === "dead letter") await until(() => skipRetries({ ...db.config, ids: ["1"] }).catch(() => false));
  service.down = false;
  await (kind === "retry"
    ? retryNow({ ...db.config, ids: ["1"] })
    : retryDeadLetters({ ...db.config, all: true }));
  await callsUntil(service, [1], 10_000);
});

test("a worker that starts in an outage has the brake on, so restarts kill no event", async () => {
  const db = await database();
  const { handler, service } = calling({
    retry: { attempts: 3, backoffMs: (attempt) => (attempt === 1 ? 1000 : 0) },
    concurrency: 1,
    brake: { after: 5 },
  });
  const run = () => runOnce({ ...db.config, handlers: [handler] });
  await run();
  service.down = true;
  await db.sql(rows(1, 12, "ok"));
  for (const _ of range(5)) await run();
  expect(await db.status()).toMatchObject({ pending: 12, dead: 0 });
  service.down = false;
  await run();
  expect(sorted(service.done)).toEqual(range(12));
  await run();
  expect(db.logs.filter(({ code }) => code === "braked")).toHaveLength(6);
});

test("good events that fail with a batch's bad ones do not put it on", async () => {
  const db = await database();
  const { handler } = calling({ batch: true, retry: { backoffMs: HOUR_MS } });
  const backlog =
    "insert into t select n, case when n <= 8 or n in (20, 40, 70) then 'bad' end from generate_series(1, 100) n";
  await (await startOn(db, backlog, handler)).idle();
  expect(db.logged(/brake/)).toEqual([]);
});

test("runOnce ends while it is on, having run the healthy event", async () => {
  const db = await database();
  const { handler, service } = calling({ retry: { backoffMs: 0 } });
  await install({ ...db.config, handlers: [handler] });
  await db.sql(`${rows(1, 3000, "bad")}; ${rows(3001, 3001, "ok")}`);
  await runOnce({ ...db.config, handlers: [handler] });
  expect([service.done, await db.status()]).toMatchObject([[3001], { pending: 3000, braked: false }]);
  expect(service.calls.length).toBeLessThan(1000);
});

test("two workers brake, keep each key in order, and both let go", async () => {
  const db = await database();
  const { handler, service } = calling({ on: ["insert", "update"], ms: 2, brake: { after: 10 } });
  service.down = true;
  const workers = await Promise.all([db.start(handler), db.start(handler)]);
  await db.sql(`${rows(1, 500, "a")}; update t set v = 'b'; update t set v = 'c'`);
  await until(() => db.value("select count(*) = 2 from rowcall.worker where braked <> '{}'"));
  await db.sql("update t set v = 'd'");
  const before = service.calls.length;
  await until(() => service.calls.length > before + 20);
  service.down = false;
  await until(() => service.done.length === 2000);
  const seen = new Map();
  for (const [{ row }] of service.calls.map(({ events }) => events))
    seen.set(row.id, (seen.get(row.id) ?? "") + row.v);
  for (const values of seen.values()) expect(values).toMatch(/^a+bcd$/);
  await Promise.all(workers.map((worker) => worker.idle()));
  await expect.poll(() => db.status()).toMatchObject({ pending: 0, braked: false });
});

test("healthy timers go off behind 10,000 bad ones, most of which stay timers", async () => {
  const db = await database("create table t (id int primary key, v text, due timestamptz)");
  const { handler, service } = calling({ at: ({ row }) => row.due, ms: 20, retry: { backoffMs: HOUR_MS } });
  await install({ ...db.config, handlers: [handler] });
  await db.sql(`insert into t values (0, 'ok', now() + interval '2 s'), (-1, 'ok', now() + interval '1 day');
    insert into t select generate_series(1, 10000), 'bad', now()`);
  await until(() => db.value("select due < now() from t where id = 0"));
  const worker = await db.start(handler);
  await callsUntil(service, [0]);
  await braked(db);
  await db.sql("insert into t values (-2, 'ok', '2020-06-01'), (-3, 'ok', '2019-01-01')");
  await callsUntil(service, [-2, -3]);
  await worker.idle();
  expect(service.done).not.toContain(-1);
  // Nothing is written to the table as this one falls due.
  await db.sql(
    "update rowcall.timer set due_ms = rowcall.epoch_ms(now()) + 300 where due_ms > rowcall.epoch_ms(now())",
  );
  await callsUntil(service, [-1], 5000);
  expect(await db.value("select count(due_ms)::int from rowcall.timer")).toBeGreaterThan(4000);
  expect(await db.value("select min(due_at) > now() - interval '1 hour' from rowcall.waited")).toBe(true);
}, 60_000);

test("timers that share a key are probed in order", async () => {
  const db = await database("create table t (id int primary key, v text, due timestamptz, owner int)");
  const { handler, service } = calling({
    at: ({ row }) => row.due,
    order: { by: ["owner"] },
    ms: 20,
    concurrency: 1,
    retry: { backoffMs: 100 },
    brake: { after: 3 },
  });
  service.down = true;
  const timers = (
    from,
  ) => `insert into t select n, 'ok', '2020-01-01'::timestamptz + n * interval '1 s', n % 10
    from generate_series(${from}, ${from + 29}) n`;
  await startOn(db, timers(0), handler);
  await braked(db);
  await db.sql(timers(30));
  await until(() => service.calls.length > 15);
  service.down = false;
  await callsUntil(service, range(60, 0));
  for (const owner of range(10, 0))
    expect(service.done.filter((id) => id % 10 === owner)).toEqual(range(6, 0).map((n) => n * 10 + owner));
});

test("a backfill gets past its first rows when they are bad", async () => {
  const db = await database();
  await db.sql(`${rows(1, 1500, "bad")}; ${rows(1501, 3000, "ok")}`);
  const { handler, service } = calling({ ms: 5, retry: { backoffMs: HOUR_MS }, brake: { after: 10 } });
  await db.start(handler);
  await backfill("h", db.config);
  await braked(db);
  await until(() => service.done.length > 100);
});

test("an event keeps its first error and its latest 19, however often it fails or is retried", async () => {
  const db = await database();
  let calls = 0;
  const { handler } = calling({
    error: () => new Error(`${++calls}`),
    retry: { attempts: 15, backoffMs: 0 },
  });
  const worker = await startOn(db, rows(1, 1, "bad"), handler);
  await worker.idle();
  await db.sql("select rowcall.resolve_dead_letters(null, null, true)");
  await worker.idle();
  expect(await db.column("select message::int from rowcall.failure order by at")).toEqual([
    1,
    ...range(19, 12),
  ]);
});
