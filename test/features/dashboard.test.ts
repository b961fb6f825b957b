// What the dashboard's server answers. test/system/dashboard.test.ts drives the page.
import { expect, test } from "vitest";
import { PermanentError, pause, RetryAfterError } from "../../src/index.ts";
import { BRAKED, withAdmin } from "../support/admin.ts";
import { ALL_OPS, database, range, recorder, until } from "../support/database.ts";
import { project } from "../support/project.ts";
import { stripeAccount } from "../support/sources.ts";

const TABLES = `create table t (id int primary key, v text, due timestamptz); create table u (id int primary key)`;
const moody = (options = {}) =>
  recorder({
    on: ALL_OPS,
    handle({ row }) {
      if (row.v === "dead") throw new PermanentError("for good");
      if (row.v === "later") throw new RetryAfterError(3_600_000, "not now");
    },
    ...options,
  }).handler;
const timed = (name = "timed") => recorder({ name, at: ({ row }) => row.due }).handler;

async function serving(handlers, options) {
  const db = await database(TABLES);
  const { call, worker } = await withAdmin(db, handlers, options);
  const get = async (path, query = {}) => (await call(`/api/${path}?${new URLSearchParams(query)}`)).json();
  /** Every page of a list. */
  async function list(query) {
    const { events, next, error } = await get("events", query);
    expect(error).toBeUndefined();
    return next ? [...events, ...(await list({ ...query, from: next }))] : events;
  }
  const keys = async (query) => (await list(query)).map(({ key }) => Number(key));
  return { db, call, worker, get, list, keys };
}

const outcomes = ({ handlers }) => handlers.map(({ name, outcome }) => `${name} ${outcome}`).join(", ");

test("recent events are paged newest first, by table or handler, and one is found by its id", async () => {
  const handlers = [
    moody(),
    recorder({ name: "inserts" }).handler,
    recorder({ name: "other", table: "public.u" }).handler,
  ];
  const { db, worker, get, list, keys } = await serving(handlers);
  await db.sql(
    "insert into t select generate_series(1, 40); insert into u values (100); update t set v = 'dead' where id = 7",
  );
  await worker.idle();
  const inserted = range(40).reverse();
  expect(await keys({})).toEqual([7, 100, ...inserted]);
  expect(await keys({ table: "public.t" })).toEqual([7, ...inserted]);
  expect(await keys({ handler: "inserts" })).toEqual(inserted);

  const [failed, ...others] = await list({ show: "failed" });
  expect([outcomes(failed), others]).toEqual(["h dead, inserts ignored", []]);
  expect(await get("event", { id: failed.id })).toMatchObject({
    table: "public.t",
    key: "7",
    columns: [{ name: "id" }, { name: "v", old: null, value: "dead" }, { name: "due" }],
    handlers: [{ outcome: "dead", errors: [{ message: "for good" }] }, { outcome: "ignored" }],
  });
  for (const [path, query, error] of [
    ["event", { id: "999" }, "There is no event 999"],
    ["event", { id: "x" }, "must be a number"],
    ["events", { show: "all" }, '"recent" or'],
    ["events", { handler: "hh" }, "Did you mean h?"],
    ["events", { table: "public.v" }, "No handler watches public.v"],
  ])
    expect((await get(path, query)).error).toContain(error);
});

test("the pending list has what status counts: retries, the events behind them and unread ones", async () => {
  const { db, worker, list, get } = await serving([moody()]);
  await db.sql("insert into t values (1, 'later'), (2, 'fine'); update t set v = 'next' where id = 1");
  await worker.idle();
  await pause("h", db.config);
  await db.sql("insert into t select generate_series(3, 42)");
  const pending = await list({ show: "pending", handler: "h" });
  expect(pending.map(outcomes)).toEqual([...Array(40).fill("h unread"), "h waiting", "h retrying"]);
  expect(pending.at(-1).handlers[0].atMs).toBeGreaterThan(Date.now());
  expect((await db.status()).pending).toBe(42);

  // A long backlog is read in another way.
  await db.sql("insert into t select generate_series(43, 21000)");
  expect((await get("events", { show: "pending" })).events[0].key).toBe("21000");
  expect(await list({ show: "pending", from: pending[0].id })).toEqual(pending.slice(1));
});

test("timers are listed soonest first with their times, even once their events are pruned", async () => {
  const { db, worker, get, list, keys } = await serving([timed(), timed("twin")]);
  await db.sql(
    "insert into t select n, '', timestamptz '2099-01-01Z' - n / 2 * interval '1 day' from generate_series(2, 71) n",
  );
  await worker.idle();
  const timers = await list({ show: "scheduled" });
  expect(timers.map(({ key }) => Number(key))).toEqual(
    range(35)
      .reverse()
      .flatMap((n) => [2 * n, 2 * n + 1]),
  );
  expect(timers.at(-1).handlers).toMatchObject(
    ["timed", "twin"].map((name) => ({ name, atMs: Date.parse("2098-12-31") })),
  );
  expect(await keys({ show: "pending" })).toEqual([]);

  await db.sql(
    `update rowcall.event set at = at - interval '30 days'; select rowcall.prune(id, 0, 7) from rowcall.watched_table`,
  );
  expect(await keys({})).toEqual([]);
  expect(await keys({ show: "scheduled" })).toEqual(timers.map(({ key }) => Number(key)));
  expect(await get("event", { id: timers.at(-1).id })).toMatchObject({
    key: "3",
    handlers: timers.at(-1).handlers,
  });

  await pause("timed", db.config);
  await db.sql("select rowcall.bring_forward(null)");
  await worker.idle();
  expect(await keys({ show: "pending", handler: "timed" })).toEqual(range(70, 2).reverse());
  expect(outcomes(await get("event", { id: timers[0].id }))).toBe("timed scheduled, twin handled");
});

test("a row's history has its timer, the changes that got no call, and who wrote each", async () => {
  const writer = recorder({
    name: "writer",
    table: "public.u",
    handle: (_, { db }) => db.query("update public.t set due = '2099-01-02Z'"),
  });
  const { db, worker, get } = await serving([timed(), writer.handler]);
  await db.sql(`set local rowcall.context = '{"user": 12345678901234567890}'; insert into t values (1)`);
  await db.sql("set local rowcall.context = '{oops'; update t set due = '2099-01-01Z'");
  await db.sql("insert into u values (1)");
  await worker.idle();
  expect((await get("history", { table: "public.t", key: "1" })).changes).toMatchObject([
    { causedBy: "writer", handlers: [{ outcome: "scheduled", atMs: Date.parse("2099-01-02") }] },
    { causedBy: null, context: { text: "{oops", isJson: false }, handlers: [{ outcome: "replaced" }] },
    {
      context: { text: '{"user": 12345678901234567890}', isJson: true },
      handlers: [{ outcome: "replaced" }],
    },
  ]);
});

test("retries are paged, and changed only by the page itself and with a selection", async () => {
  const { db, worker, call, get } = await serving([moody()]);
  await db.sql("insert into t select n, 'later' from generate_series(1, 30) n; delete from t where id = 1");
  await worker.idle();
  const { retries, ...counts } = await get("retries");
  expect([retries.length, counts]).toEqual([25, { total: 30, more: true }]);
  expect(retries[0]).toMatchObject({ handler: "h", attempts: 1, behind: 1, change: { key: "1" } });
  expect(retries[0].dueMs).toBeGreaterThan(Date.now());
  expect(await get("retries", { after: retries[24].change.id })).toMatchObject({
    retries: { length: 5 },
    more: false,
  });

  for (const path of ["/api/retries/now", "/api/retries/skip"]) {
    const statusOf = async (body, headers) => (await call(path, { body, headers })).status;
    expect(await statusOf({})).toBe(400);
    expect(await statusOf({ ids: ["999"] })).toBe(400);
    expect(await statusOf({ all: true }, { "sec-fetch-site": "cross-site" })).toBe(403);
  }
  expect((await call("/api/retries/skip", { body: { ids: [retries[1].change.id] } })).json()).toEqual({
    count: 1,
  });
  expect(await db.status()).toMatchObject({ retrying: 29, dead: 1 });
});

test("a source's tasks are listed under its own handler, and not among the tables' events", async () => {
  const { source } = await stripeAccount({ collections: ["customers"] });
  const { list } = await serving([moody()], { sources: [source] });
  await until(async () => (await list({ handler: "source:stripe" })).length > 0);
  expect(await list({})).toEqual([]);
});

test("scheduled rows are in the metrics and are no lag, and so is the brake", async () => {
  const { db, worker, call } = await serving([timed()]);
  await db.sql("insert into t values (1, '', '2099-01-01Z')");
  await worker.idle();
  const metrics = async () => (await call("/metrics")).text;
  for (const [name, value] of Object.entries({ scheduled: 1, pending: 0, lag_seconds: 0, braked: 0 }))
    expect(await metrics()).toContain(`rowcall_${name}{handler="timed"} ${value}\n`);
  await db.sql(BRAKED);
  await expect.poll(metrics).toContain('rowcall_braked{handler="timed"} 1\n');

  const { stdout } = await project({}, { DATABASE_URL: db.url }).run("status");
  expect(stdout).toMatch(/RETRYING +SCHEDULED +DEAD.*\ntimed +public.t +0 +0 +1 +0 +- +1 worker, braked\n/);
  expect(stdout).toContain("`rowcall retries list --handler timed` shows the errors");
});
