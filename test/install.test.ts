import { Logger, run as runGraphile } from "graphile-worker";
import pg from "pg";
import { expect, test } from "vitest";
import { doctor, install, removeHandler, renameHandler, runOnce, status, uninstall } from "../src/index.ts";
import { ALL_OPS, database, range, recorder, sorted, T, until, withUrl } from "./support/database.ts";
import { COPYING, handlerFile, project, WITH_EFFECTS } from "./support/project.ts";

const triggers = (db) =>
  db.column(
    "select substring(pg_get_triggerdef(oid) from 'AFTER (.*) ON') from pg_trigger where not tgisinternal order by 1",
  );
const schemas = (db) => db.column("select nspname from pg_namespace where nspname like 'rowcall%'");
const installing = (db, ...recorders) =>
  install({ ...db.config, handlers: recorders.map(({ handler }) => handler) });

test("five workers that start together on a new database all run, and share the events", async () => {
  const db = await database();
  const { handler, ids } = recorder();
  const workers = await Promise.all(range(5).map(() => db.start(handler)));
  await db.sql("insert into t select generate_series(1, 500)");
  await Promise.all(workers.map((worker) => worker.idle()));
  expect(sorted(ids())).toEqual(range(500));
  expect(await db.status()).toMatchObject({ workers: 5, pending: 0 });
});

test("triggers fire only for the operations that some handler wants", async () => {
  const db = await database();
  await installing(db, recorder());
  expect(await triggers(db)).toEqual(["INSERT"]);
  await installing(db, recorder({ name: "other", on: ["delete", "truncate"] }));
  expect(await triggers(db)).toEqual(["DELETE", "INSERT", "TRUNCATE"]);
  await removeHandler("other", db.config);
  expect(await triggers(db)).toEqual(["INSERT"]);
  await removeHandler("h", db.config);
  expect(await triggers(db)).toEqual([]);
});

test("a dry run changes nothing, and its SQL is a working install", async () => {
  const db = await database();
  const { handler, ids } = recorder();
  const options = { ...db.config, handlers: [handler] };
  const { sql } = await install({ ...options, dryRun: true });
  expect(await schemas(db)).toEqual([]);
  await expect(runOnce({ ...options, install: false })).rejects.toMatchObject({ code: "not_installed" });
  await db.sql(sql);
  await db.sql("insert into t values (1)");
  await runOnce({ ...options, install: false });
  expect(ids()).toEqual([1]);
  expect((await install({ ...options, dryRun: true })).sql).toBe("");
});

test("with an unchanged trigger, five workers start while a transaction has the table locked", async () => {
  const db = await database();
  await installing(db, recorder());
  await (await db.connect()).query("begin; lock table t in access exclusive mode");
  await Promise.all(range(5).map(() => db.start(recorder().handler)));
  expect(await db.status()).toMatchObject({ workers: 5 });
  expect(db.logged(/Waiting/)).toEqual([]);
});

test("a trigger that is needed waits for a long transaction without making writers queue", async () => {
  const db = await database();
  const [long, writer] = [await db.connect(), await db.connect()];
  await long.query("begin; insert into t values (0)");
  const { handler, ids } = recorder();
  const starting = Promise.all(range(5).map(() => db.start(handler)));
  await writer.query("set lock_timeout = '5s'");
  let id = 0;
  await until(
    async () => (await writer.query(`insert into t values (${++id})`)) && db.logged(/Waiting/).length >= 3,
  );
  await long.query("commit");
  await starting;
  await db.sql("insert into t values (-1)");
  await expect.poll(ids).toEqual([-1]);
});

test("uninstall refuses while events are pending, unless forced, and then leaves nothing", async () => {
  const db = await database();
  await installing(db, recorder({ on: [...ALL_OPS, "truncate"] }));
  await db.sql("insert into t values (1)");
  await expect(uninstall(db.config)).rejects.toThrow(/h has 1 pending.*--force/);
  expect(await triggers(db)).toHaveLength(4);
  expect(await uninstall({ ...db.config, force: true })).toBe(true);
  expect([await triggers(db), await schemas(db)]).toEqual([[], []]);
  expect(await db.sql("insert into t values (2) returning id")).toEqual([{ id: 2 }]);
  expect(await uninstall(db.config)).toBe(false);
});

test("a worker stops with an error when Rowcall is uninstalled under it", async () => {
  const db = await database();
  const worker = await db.start(recorder().handler, { leaseMs: 2000 });
  await uninstall(db.config);
  await expect(worker.done).rejects.toMatchObject({ code: "not_installed" });
});

test("a schema from a later release is refused", async () => {
  const db = await database();
  await installing(db, recorder());
  await db.sql("update rowcall.installation set format = 99");
  await expect(db.start(recorder().handler)).rejects.toMatchObject({ code: "schema_too_new" });
});

test.each([
  ["dropped and made again", `drop table t; ${T}`],
  ["left with a disabled trigger", "alter table t disable trigger user"],
  [
    "left for a time with a disabled trigger",
    "alter table t disable trigger user; alter table t enable trigger user",
  ],
])("when a table is %s, doctor and the log tell of the gap, and install mends it", async (_, damage) => {
  const db = await database();
  const { handler, ids } = recorder();
  const options = { ...db.config, handlers: [handler] };
  await db.start(handler, { leaseMs: 1000 });
  await db.sql(damage);
  await until(() => db.logged(/gap in the capture of public.t.*rowcall install/).length > 0);
  expect(await doctor(options)).toContainEqual(expect.objectContaining({ level: "problem", code: "gap" }));
  await install(options);
  expect(await doctor(options)).toMatchObject([{ level: "note", code: "gap_mended" }]);
  await db.sql("insert into t values (1)");
  await expect.poll(ids).toEqual([1]);
});

test("a renamed file leaves an orphan that status names, and the new name can adopt its events", async () => {
  const db = await database(WITH_EFFECTS);
  const app = project({ "handlers/old.ts": COPYING }, { DATABASE_URL: db.url });
  await app.run("install");
  await db.sql("insert into t values (1), (2)");
  app.remove("handlers/old.ts");
  app.write("handlers/new.ts", COPYING);
  await app.run("install");
  await db.sql("insert into t values (3)");

  expect((await app.run("status")).stdout).toMatch(
    /old is an orphan[\s\S]*handler rename old NEW_NAME.*handler remove old/,
  );
  expect(await app.run("handler remove old")).toMatchObject({
    code: 1,
    stderr: expect.stringContaining("3 pending"),
  });
  expect(await app.run("handler rename old new")).toMatchObject({ code: 0 });
  await app.run("run --once");
  expect(await db.column("select id from effects order by id")).toEqual([1, 2, 3]);
  expect((await status(db.config)).handlers).toMatchObject([{ name: "new", pending: 0 }]);
});

test("a handler renamed ahead of its deploy keeps its cursor, but not while it is running", async () => {
  const db = await database();
  const worker = await db.start(recorder().handler);
  await expect(renameHandler("h", "g", db.config)).rejects.toMatchObject({ code: "handler_running" });
  await worker.stop();
  await db.sql("insert into t values (1)");
  await renameHandler("h", "g", db.config);
  const { handler, ids } = recorder({ name: "g" });
  await runOnce({ ...db.config, handlers: [handler] });
  expect(ids()).toEqual([1]);
});

test("old and new code side by side drop nothing, and the old takes over again after a rollback", async () => {
  const db = await database();
  const [before, after] = [recorder(), recorder({ on: ALL_OPS })];
  const quick = { leaseMs: 2000 };
  await db.start(before.handler, quick);
  const deployed = await db.start(after.handler, quick);
  await db.start(before.handler, quick);
  await db.sql("insert into t select generate_series(1, 50); update t set v = 'x'");
  await deployed.idle();
  expect([before.events.length, after.events.length]).toEqual([0, 100]);
  await deployed.stop();
  await db.sql("insert into t values (51)");
  await expect.poll(before.ids).toEqual([51]);
});

test("workers with different handlers share a database", async () => {
  const db = await database(`${T}; create table u (id int primary key)`);
  const [a, b] = [recorder({ name: "a" }), recorder({ name: "b", table: "u" })];
  await db.start(a.handler);
  await db.start(b.handler);
  await db.sql("insert into t values (1); insert into u values (2)");
  await expect.poll(() => [a.ids(), b.ids()]).toEqual([[1], [2]]);
});

test("an application's own graphile-worker keeps its jobs and goes on running", async () => {
  const db = await database();
  const ran = [];
  const theirs = await runGraphile({
    connectionString: db.url,
    noHandleSignals: true,
    logger: new Logger(() => () => {}),
    taskList: { handler_1: (payload) => void ran.push(payload) },
  });
  await theirs.addJob("later", {}, { runAt: new Date(Date.now() + 3_600_000) });
  const { handler, ids } = recorder();
  const worker = await db.start(handler);
  await db.sql("insert into t values (1)");
  await expect.poll(ids).toEqual([1]);
  await worker.stop();
  await uninstall(db.config);
  await theirs.addJob("handler_1", { mine: true });
  await expect.poll(() => ran).toEqual([{ mine: true }]);
  await theirs.stop();
  expect(await db.column("select task_identifier from graphile_worker.jobs")).toContain("later");
});

test.each([
  [
    "no such table",
    handlerFile(`table: "user", handle() {}`),
    /table "user" does not exist. Did you mean public.users\?/,
  ],
  ["a view", handlerFile(`table: "recent", handle() {}`), /public.recent is a view. Watch the tables/],
  [
    "a mistyped option",
    handlerFile(`table: "users", colums: ["id"], handle() {}`),
    /"colums". Did you mean columns\?/,
  ],
  [
    "a mistyped column",
    handlerFile(`table: "users", order: { by: ["emial"] }, handle() {}`),
    /"emial".*email/,
  ],
  [
    "a wrong value",
    handlerFile(`table: "users", on: ["upsert"], handle() {}`),
    /"on" must be a list of "insert"/,
  ],
  ["SQL for a name", handlerFile(`table: "users; drop table users", handle() {}`), /is not a table name/],
  ["no function", handlerFile(`table: "users"`), /either "handle" or "handleBatch"/],
  ["no default export", "export const x = 1;", /export default defineHandler/],
  ["a throw on import", `\nthrow new Error("no API key");`, /:2: it threw while being imported: no API key/],
])("%s names the file, the cause and the fix, exits 1 and installs nothing", async (_, source, message) => {
  const db = await database(
    "create table users (id int primary key, email text); create view recent as select * from users",
  );
  const files = { "handlers/a.ts": handlerFile(`table: "users", handle() {}`), "handlers/bad.ts": source };
  const { code, stderr } = await project(files, { DATABASE_URL: db.url }).run("run");
  expect(stderr).toMatch(/^handlers\/bad.ts:/);
  expect(stderr).toMatch(message);
  expect([code, await schemas(db), await triggers(db)]).toEqual([1, [], []]);
});

test("a missing privilege gives the grant that mends it", async () => {
  const db = await database();
  const role = `${db.name}_app`;
  await db.admin(`create role ${role} login password 'secret'`);
  const { handler, ids } = recorder();
  const options = { ...db.config, databaseUrl: withUrl(db.url, { username: role }), handlers: [handler] };
  for (const missing of ["create on database", "trigger"]) {
    const error = await install(options).catch((thrown) => thrown);
    expect(error).toMatchObject({
      code: "missing_privilege",
      message: expect.stringContaining(`grant ${missing}`),
    });
    await db.sql(/grant .*;/.exec(error.message)[0]);
  }
  await install(options);
  await db.sql("insert into t values (1)");
  await runOnce(options);
  expect(ids()).toEqual([1]);
});

test("more than 1,000 handlers in one worker are refused", async () => {
  const handlers = range(1001).map((n) => recorder({ name: `h${n}` }).handler);
  await expect(install({ handlers })).rejects.toMatchObject({ code: "too_many_handlers" });
});

test("an install for a rollback takes effect while the newer code runs, and a stranded worker says so", async () => {
  const db = await database();
  const [before, after] = [recorder(), recorder({ on: ALL_OPS })];
  const old = { ...db.config, handlers: [before.handler], install: false };
  await installing(db, before);
  await (await db.start(after.handler)).stop();
  await db.sql("insert into t values (1)");
  await expect(runOnce(old)).rejects.toThrow("Run `rowcall install`");

  await (await db.start(after.handler)).idle();
  await installing(db, before);
  await db.sql("insert into t values (2)");
  await runOnce(old);
  expect([after.ids(), before.ids()]).toEqual([[1], [2]]);
});

test("a worker that may not install refuses to run while an omitted column is still logged", async () => {
  const db = await database();
  await installing(db, recorder());
  await expect(
    db.start(recorder().handler, { install: false, tables: { t: { omit: ["v"] } } }),
  ).rejects.toThrow("still being logged");
});

test("a publication of all tables disturbs neither install nor retries", async () => {
  const db = await database();
  await db.admin("create publication everything for all tables");
  const { handler, ids } = recorder({
    retry: { backoffMs: 1 },
    handle: ({ attempt }) => attempt === 1 && Promise.reject(new Error("once")),
  });
  await db.start(handler);
  await db.sql("insert into t values (1)");
  await expect.poll(ids).toEqual([1]);
  const unidentified = `select relname from pg_class c where relkind = 'r' and relnamespace::regnamespace::text like 'rowcall%'
    and relreplident = 'd' and not exists (select from pg_index where indrelid = c.oid and indisprimary)`;
  expect(await db.column(unidentified)).toEqual([]);
});

test("uninstall does not take the user's own views with it", async () => {
  const db = await database();
  await installing(db, recorder());
  await db.sql("create view lagging as select * from rowcall.status");
  await expect(uninstall(db.config)).rejects.toThrow("the view lagging");
});

test("a monitoring role can be given the two views, and still cannot read the log", async () => {
  const db = await database();
  await installing(db, recorder());
  await db.sql("insert into t values (1)");
  const role = `${db.name}_monitor`;
  await db.admin(`create role ${role} login password 'secret'`);
  await db.sql(
    `grant usage on schema rowcall to ${role}; grant select on rowcall.status, rowcall.sync_status to ${role}`,
  );
  const monitor = await db.connect(withUrl(db.url, { username: role }));
  expect(
    (await monitor.query("select name, pending from rowcall.status left join rowcall.sync_status on true"))
      .rows,
  ).toEqual([{ name: "h", pending: "1" }]);
  await expect(monitor.query("select * from rowcall.read(1, '', 1, 1, null)")).rejects.toThrow(
    "permission denied",
  );
});

test("a worker's own connections take the role that the application's pool sets as it connects", async () => {
  const db = await database();
  const login = `${db.name}_login`;
  await db.admin(`create role ${login} login noinherit password 'secret' in role ${db.name}`);
  const pool = new pg.Pool({ connectionString: withUrl(db.url, { username: login }), max: 1 });
  pool.on("connect", (client) => client.query(`set role ${db.name}`));
  const { handler, ids } = recorder({ transaction: true });
  const worker = await db.start(handler, { pool, notify: false });
  await db.sql("insert into t values (1)");
  await worker.idle();
  await worker.stop();
  await pool.end();
  expect([ids(), db.logs.filter(({ level }) => level > 30)]).toEqual([[1], []]);
});
