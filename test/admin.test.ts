import { expect, onTestFinished, test } from "vitest";
import { PermanentError, RetryAfterError } from "../src/index.ts";
import { withAdmin } from "./support/admin.ts";
import { ALL_OPS, database, gate, recorder, until } from "./support/database.ts";
import { startProxy } from "./support/proxy.ts";
import { stripeAccount, syncing } from "./support/sources.ts";

const moody = () =>
  recorder({
    on: ALL_OPS,
    handle({ row }) {
      if (row.v === "dead") throw new PermanentError("for good");
      if (row.v === "later") throw new RetryAfterError(3_600_000, "not now");
    },
  });
const history = async (call, table, key) =>
  (await call(`/api/history?${new URLSearchParams({ table, key })}`)).json();

test("/healthz is 503 while the database is unreachable or dispatch is stuck, and 200 otherwise", async () => {
  const db = await database();
  const proxy = await startProxy(db.url);
  onTestFinished(proxy.close);
  const { call, worker } = await withAdmin(db, recorder().handler, { databaseUrl: proxy.url, leaseMs: 2000 });
  const health = () => call("/healthz").then(({ status, text }) => `${status} ${text.trim()}`);
  expect(await health()).toBe("200 ok");

  const blocker = await db.connect();
  await blocker.query("begin; lock table rowcall.cursor in exclusive mode");
  await db.sql("insert into t values (1)");
  await expect.poll(health).toMatch(`503 Dispatch is stuck.\nh: It has not moved`);
  await blocker.query("rollback");
  await expect.poll(health).toBe("200 ok");

  await worker.idle();
  proxy.close();
  expect(await health()).toBe("503 The database is unreachable.");
  expect((await call("/metrics")).text).toContain("rowcall_database_up 0");
});

test("/metrics has each handler's and each source's figures, and the webhook port has none of it", async () => {
  const { db, config, webhookUrl } = await syncing(
    await stripeAccount({ collections: ["customers"] }),
    "t",
    "create table t (id int primary key, v text)",
  );
  const { call, worker } = await withAdmin(db, moody().handler, {
    sources: config.sources,
    webhooks: config.webhooks,
  });
  await db.sql("insert into t values (1, 'ok'), (2, 'ok'), (3, 'dead'), (4, 'later')");
  await worker.idle();
  const { text, headers } = await call("/metrics");
  expect(headers["content-type"]).toContain("version=0.0.4");
  const expected = {
    handled_total: 2,
    retries_total: 1,
    died_total: 1,
    dead_letters: 1,
    pending: 1,
    duration_seconds_count: 4,
  };
  for (const [name, value] of Object.entries(expected))
    expect(text).toContain(`rowcall_${name}{handler="h"} ${value}\n`);
  expect(Number(/^rowcall_lag_seconds\{handler="h"\} (.*)/m.exec(text)[1])).toBeGreaterThan(0);
  expect(text).toContain('rowcall_source_lag_seconds{source="stripe",collection="customers"}');
  expect(text.split("\n").filter((line) => !/^(#|rowcall_|$)/.test(line))).toEqual([]);
  for (const path of ["/", "/metrics", "/healthz", "/api/overview"])
    expect((await fetch(new URL(path, webhookUrl))).status).toBe(404);
});

test("a row's history has each change as a diff, and what each handler did about it", async () => {
  const db = await database();
  const { opened } = gate();
  let running = 0;
  const handlers = [
    moody(),
    recorder({ name: "picky", on: ["insert", "update"], when: ({ op }) => op === "update" }),
    recorder({ name: "stuck", handle: () => ++running && opened }),
  ].map(({ handler }) => handler);
  const { call } = await withAdmin(db, handlers);
  await db.sql(
    "insert into t values (1, 'dead'); update t set v = 'later'; delete from t; insert into t values (11, '1')",
  );
  await until(
    async () =>
      running &&
      (await db.value("select retrying + dead = 2 and pending = 2 from rowcall.status where name = 'h'")),
  );
  await until(async () => (await db.status("picky")).pending === 0);
  await db.start(recorder({ name: "newcomer" }).handler);

  const { changes } = await history(call, "t", "1");
  expect(changes.map(({ op, handlers }) => `${op}: ${handlers.map(({ outcome }) => outcome)}`)).toEqual([
    "delete: waiting,earlier,ignored,ignored",
    "update: retrying,earlier,handled,ignored",
    "insert: dead,earlier,skipped,running",
  ]);
  expect(changes[1]).toMatchObject({
    columns: [
      { name: "id", value: "1" },
      { name: "v", old: "dead", value: "later" },
    ],
  });
  expect(changes[1].handlers[0].errors).toMatchObject([{ attempt: 1, message: "not now" }]);
  await call("/api/dead/discard", { body: { ids: [changes[2].handlers[0].deadLetter] } });
  expect((await history(call, "t", "1")).changes[2].handlers[0]).toMatchObject({
    outcome: "discarded",
    errors: [{ message: "for good" }],
  });
});

test("a row is found by a key of several parts, in any columns, after the table has changed", async () => {
  const db = await database("create table t (gone text, v text, b uuid, a text, primary key (a, b))");
  const { call } = await withAdmin(db, moody().handler);
  const id = "a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11";
  await db.sql(`insert into t values ('x,"y', 'decoy', '${id}', 'my "key"'), ('', 'my "key"', '${id}', 'other');
    alter table t drop gone; update t set v = 'new' where a <> 'other'; update t set a = 'moved' where a <> 'other'`);
  expect(
    (await history(call, "public.t", `my "key", ${id.toUpperCase()}`)).changes.map(({ op }) => op),
  ).toEqual(["update", "update", "insert"]);
  expect((await history(call, "t", "decoy")).changes).toEqual([]);
  expect(await history(call, "t", "a, '); drop table t; --")).toEqual({
    error: expect.stringContaining("not a key of public.t"),
  });
  expect(await history(call, "nope", "1")).toEqual({ error: expect.stringContaining("does not exist") });
});

test("another site can neither read nor act", async () => {
  const db = await database();
  const { call, url } = await withAdmin(db, recorder().handler);
  const body = { handler: "h", paused: true };
  const statusOf = async (path, options) => (await call(path, options)).status;
  expect(url).toContain("127.0.0.1");
  expect([
    await statusOf("/api/overview", { headers: { host: "rebound.example" } }),
    await statusOf("/api/overview", { headers: { "sec-fetch-site": "same-site" } }),
    await statusOf("/api/pause", { body, headers: { origin: "http://127.0.0.1:1" } }),
    await statusOf("/api/pause", { body, headers: { origin: "null" } }),
    await statusOf("/api/pause", { body, headers: { "content-type": "text/plain" } }),
    await statusOf("/api/pause?handler=h&paused=true"),
    await statusOf("/api/dead/discard", { body: {} }),
    await statusOf("/..%2fsrc/index.js"),
  ]).toEqual([403, 403, 403, 403, 415, 404, 400, 404]);
  expect(await db.status()).toMatchObject({ paused: false });
  expect(await statusOf("/api/pause", { body, headers: { origin: url } })).toBe(200);
  expect(await db.status()).toMatchObject({ paused: true });
});

test("any address but loopback needs a token, which all but /healthz then ask for", async () => {
  const db = await database();
  await expect(db.start(recorder().handler, { admin: { port: 0, host: "0.0.0.0" } })).rejects.toMatchObject({
    code: "admin_needs_token",
  });
  const { call } = await withAdmin(db, recorder().handler, { admin: { token: "s3:cret" } });
  const statuses = (authorization) =>
    Promise.all(
      ["/", "/metrics", "/api/overview", "/healthz"].map(
        async (path) => (await call(path, { headers: { authorization } })).status,
      ),
    );
  for (const wrong of ["", "Bearer s3:cre"]) expect(await statuses(wrong)).toEqual([401, 401, 401, 200]);
  for (const right of ["Bearer s3:cret", `Basic ${btoa("anyone:s3:cret")}`])
    expect(await statuses(right)).toEqual([200, 200, 200, 200]);
});
