import { execFileSync } from "node:child_process";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { EmbeddedPostgres } from "../../src/embedded/postgres.ts";
import { doctor, install, replay, runOnce, uninstall } from "../../src/index.ts";
import { systemPostgres } from "../support/cluster.ts";
import { ALL_OPS, database, gate, ownCluster, recorder, withUrl } from "../support/database.ts";

/** A database in use, and the programs that copy it. */
async function original(schema, options) {
  const home = systemPostgres();
  const cluster = await EmbeddedPostgres.start({ home, settings: { fsync: "off" } });
  onTestFinished(() => cluster.close());
  const db = await database(schema, { cluster, name: "app" });
  const { handler, events } = recorder({ on: [...ALL_OPS, "truncate"], ...options });
  const config = { ...db.config, handlers: [handler] };
  await install(config);
  await db.sql("insert into t values (1)");
  await runOnce(config);
  return {
    db,
    config,
    later: () => events.slice(1),
    dump: (...flags) => execFileSync(join(home, "bin/pg_dump"), [...flags, db.url], { encoding: "utf8" }),
    load: ({ url }, input) =>
      execFileSync(join(home, "bin/psql"), ["--quiet", "--set=ON_ERROR_STOP=1", url], { input }),
  };
}

async function schemaOnly() {
  const { db, config, later, dump, load } = await original();
  await db.sql("create view backlog as select name, pending from rowcall.status");
  const copy = await database("", { cluster: await ownCluster(), name: "app" });
  load(copy, dump("--schema-only"));
  return { copy, config: { ...config, ...copy.config }, later };
}

test("in a database loaded from a schema-only dump, install works and keeps a user's view", async () => {
  const { copy, config, later } = await schemaOnly();
  await install(config);
  await copy.sql("insert into t values (2)");
  expect(await copy.sql("select * from backlog")).toEqual([{ name: "h", pending: "1" }]);
  await runOnce(config);
  expect(later()).toMatchObject([{ row: { id: 2 } }]);
  expect(await doctor(config)).toEqual([]);
});

test("in a database loaded from a schema-only dump, a forced uninstall leaves nothing", async () => {
  const { copy } = await schemaOnly();
  expect(await uninstall({ ...copy.config, force: true })).toBe(true);
  expect(
    await copy.column(`select nspname from pg_namespace where nspname like 'rowcall%'
      union all select tgname from pg_trigger where tgrelid = 't'::regclass`),
  ).toEqual([]);
});

test("a schema that is dumped and loaded under another name gives no event, and doctor names it", async () => {
  const { db, config, later, dump, load } = await original();
  load(db, dump("--schema-only", "--schema=public", "--no-owner").replace(/\bpublic\b/g, "acme"));
  await db.sql("insert into acme.t values (2); truncate acme.t; insert into t values (3)");
  await runOnce(config);
  expect(later()).toMatchObject([{ op: "insert", row: { id: 3 } }]);
  expect(await doctor(config)).toMatchObject([
    { code: "copied_trigger", message: expect.stringContaining("acme.t") },
  ]);
});

test("doctor on a standby says that it is one", async () => {
  const cluster = await ownCluster();
  const db = await database(undefined, { cluster });
  const config = { ...db.config, handlers: [recorder().handler] };
  await install(config);
  await cluster.halt();
  writeFileSync(join(cluster.dataDirectory, "standby.signal"), "");
  await cluster.resume();
  expect(await db.admin("select pg_is_in_recovery()")).toEqual([{ pg_is_in_recovery: true }]);
  const found = await doctor(config);
  expect(found).toContainEqual({
    level: "problem",
    code: "read_only",
    message: expect.stringMatching(/standby/),
  });
  expect(found.filter(({ code }) => code.startsWith("listen"))).toEqual([]);
});

test("rows written to a schema-only copy before its install reach no other table's handler", async () => {
  const { copy, config } = await schemaOnly();
  await copy.sql("insert into t values (2); create table u (id int primary key)");
  await install({ ...config, handlers: [recorder({ name: "g", table: "u" }).handler, ...config.handlers] });
  expect(await replay("g", { ...config, since: new Date(0) })).toEqual({ events: 0 });
});

test("after a restore, an install takes back what default privileges gave on the log", async () => {
  const { config, dump, load } = await original();
  const copy = await database("", { cluster: await ownCluster(), name: "app" });
  await copy.admin("create role writer login password 'secret'");
  await copy.sql(
    "alter default privileges grant all on tables to writer; alter default privileges grant all on schemas to writer",
  );
  load(copy, dump());
  await install({ ...config, ...copy.config });
  const writer = await copy.connect(withUrl(copy.url, { username: "writer" }));
  await expect(writer.query("select from rowcall.event")).rejects.toThrow("permission denied");
});

test("an order.by column that a restore has renumbered can still be renamed under a running worker", async () => {
  const { opened, open } = gate();
  const { config, later, dump, load } = await original(
    "create table t (id int primary key, gone int, k int, v text); alter table t drop gone",
    { order: { by: ["k"] }, handle: ({ row }) => row.id === 2 && opened },
  );
  const copy = await database("", { cluster: await ownCluster(), name: "app" });
  load(copy, dump());
  const worker = await copy.start(config.handlers);
  await copy.sql(
    "insert into t values (2, 7, 'a'); alter table t rename k to key; insert into t values (3, 7, 'b'), (4, 8, 'c')",
  );
  await expect.poll(() => later().map(({ row }) => row.id)).toContain(4);
  open();
  await worker.idle();
  expect(later().map(({ row }) => row.id)).toEqual([4, 2, 3]);
});
