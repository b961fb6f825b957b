import { expect, test } from "vitest";
import { install, replay, runOnce } from "../../src/index.ts";
import { database, range, recorder, sorted, T, until } from "../support/database.ts";
import { handlerFile, project } from "../support/project.ts";
import { configOf, findings, problem, QUICK, U } from "./common.ts";

const NEWER = { on: ["insert", "update"] };
const changes = ({ events }) => events.map(({ op, row }) => `${op} ${row.v}`);
const captured = (db) =>
  db.column(`select distinct event_manipulation::text from information_schema.triggers
    where event_object_table = 't' order by 1`);

/** Runs the newer code in a process of its own, and kills it after `meanwhile`. */
async function deployAndKill(db, meanwhile) {
  const handle = `handle() { console.log("Handling"); return new Promise(() => {}); }`;
  const files = {
    "handlers/h.ts": handlerFile(`table: "t", on: ${JSON.stringify(NEWER.on)}, ${handle}`),
    "rowcall.config.ts": `export default ${JSON.stringify(QUICK)};`,
  };
  const worker = await project(files, { DATABASE_URL: db.url }).worker();
  await meanwhile?.(worker);
  await worker.stop("SIGKILL");
}

const deployAndStop = async (db) => (await db.start(recorder(NEWER).handler, QUICK)).stop();

test.each([
  ["runs on after the newer one was killed", "before", deployAndKill],
  ["runs on after the newer one was stopped", "before", deployAndStop],
  ["starts after the newer one was killed", "after", deployAndKill],
  ["starts before the newer one has ever run", "after", (db) => install(configOf(db, recorder(NEWER)))],
])("an old worker that %s stands in, and keeps what only the newer wants", async (_, starts, deploy) => {
  const db = await database();
  const [old, newer] = [recorder(), recorder(NEWER)];
  await install(configOf(db, old));
  if (starts === "before") await db.start(old.handler, QUICK);
  await deploy(db);
  if (starts === "after") await db.start(old.handler, QUICK);
  await db.sql("insert into t select generate_series(1, 4)");
  await expect.poll(() => sorted(old.ids())).toEqual(range(4));
  await db.sql("update t set v = 'x'; insert into t values (5)");
  await expect.poll(() => sorted(old.ids())).toEqual(range(5));

  expect(await captured(db)).toEqual(["INSERT", "UPDATE"]);
  await expect.poll(() => db.status()).toMatchObject({ setAside: 4 });
  expect(await findings(db, old)).toContainEqual(
    problem("set_aside", expect.stringContaining("rowcall install")),
  );

  await db.start(newer.handler, QUICK);
  await expect.poll(() => sorted(newer.ids())).toEqual(range(4));
  await expect.poll(() => db.status()).toMatchObject({ setAside: 0, pending: 0 });
});

test.each([
  ["operations", {}],
  ["columns", { ...NEWER, columns: ["id"] }],
])("with other %s, what is set aside holds its key and arrives in order", async (_, options) => {
  const db = await database();
  const [old, newer] = [recorder(options), recorder(NEWER)];
  await db.start(old.handler, QUICK);
  await deployAndStop(db);
  await db.sql("insert into t values (1, 'a')");
  await expect.poll(old.values).toEqual(["a"]);
  await db.sql("update t set v = 'b'; update t set v = 'c'; delete from t; insert into t values (1, 'd')");
  await db.sql("insert into t values (2, 'other')");
  await expect.poll(old.values).toContain("other");
  expect(old.values()).toEqual(["a", "other"]);
  await db.start(newer.handler, QUICK);
  await expect.poll(() => changes(newer)).toEqual(["update b", "update c", "insert d"]);
});

test("a worker that stands in widens the trigger for what it wants, and takes nothing from it", async () => {
  const db = await database();
  const [old, newer] = [recorder({ on: ["insert", "delete"] }), recorder(NEWER)];
  await db.start(old.handler, QUICK);
  await deployAndStop(db);
  await expect.poll(() => captured(db)).toContain("DELETE");
  expect(await captured(db)).toEqual(["DELETE", "INSERT", "UPDATE"]);
  await db.sql("insert into t values (1, 'a'), (2, 'b')");
  await db.sql("update t set v = 'c' where id = 1; delete from t where id = 2");
  await expect.poll(() => changes(old).sort()).toEqual(["delete b", "insert a", "insert b"]);
  await db.start(newer.handler, QUICK);
  await expect.poll(() => changes(newer)).toEqual(["update c"]);
});

const update = (db) => db.sql("update t set v = 'x'");

test.each([
  ["was running", (db) => deployAndKill(db, (worker) => update(db).then(() => worker.says(/Handling/)))],
  [
    "had to retry",
    async (db) => {
      const failing = recorder({ ...NEWER, retry: () => 500, handle: () => Promise.reject(new Error("no")) });
      const worker = await db.start(failing.handler, QUICK);
      await update(db);
      await until(async () => (await db.status()).retrying === 1);
      await worker.stop();
    },
  ],
])("an old worker does not skip an event that the newer one %s", async (_, deploy) => {
  const db = await database(`${T}; insert into t values (1)`);
  const [old, newer] = [recorder(), recorder(NEWER)];
  await db.start(old.handler, QUICK);
  await deploy(db);
  await until(() => db.status().then(({ setAside, pending }) => setAside === 1 || pending === 0));
  await (await db.start(newer.handler, QUICK)).idle();
  expect([changes(old), changes(newer)]).toEqual([[], ["update x"]]);
});

test("installing the old code is a rollback, which lets go of what was set aside", async () => {
  const db = await database();
  const old = recorder();
  await db.start(old.handler, QUICK);
  await deployAndStop(db);
  await db.sql("insert into t values (1, 'a'); update t set v = 'b'");
  await db.sql("delete from t; insert into t values (1, 'c')");
  await expect.poll(() => db.status()).toMatchObject({ setAside: 1 });
  await install(configOf(db, old));
  expect(await captured(db)).toEqual(["INSERT"]);
  await expect.poll(() => db.status()).toMatchObject({ pending: 0, setAside: 0 });
  expect(old.values()).toEqual(["a", "c"]);
});

test("starting the old code after the newer was stopped is a rollback", async () => {
  const db = await database();
  const old = recorder();
  await install(configOf(db, old));
  await deployAndStop(db);
  await db.sql("insert into t values (1, 'a'); update t set v = 'b'");
  await (await db.start(old.handler, QUICK)).idle();
  expect(await captured(db)).toEqual(["INSERT"]);
  expect(await db.status()).toMatchObject({ pending: 0 });
  expect(await findings(db, old)).toEqual([]);
  expect(changes(old)).toEqual(["insert a"]);
});

test.each([
  ["another table", "u", 0],
  ["the same table", "t", 1],
])("a service that keeps no history of %s leaves another's alone", async (_, table, left) => {
  const db = await database(`${T}; ${U}`);
  const services = [
    { ...configOf(db, recorder({ name: "long" })), retentionDays: 30 },
    { ...configOf(db, recorder({ name: "short", table })), retentionDays: 0 },
  ];
  for (const service of services) await install(service);
  await db.sql("insert into t values (1); insert into u values (1)");
  for (const service of services) await runOnce(service);
  const kept = async (name) =>
    (await replay(name, { ...db.config, since: new Date(0), dryRun: true })).events;
  expect([await kept("long"), await kept("short")]).toEqual([1, left]);
});

test("a running worker stands in for newer code that was installed and never came", async () => {
  const db = await database();
  const old = recorder();
  await db.start(old.handler, QUICK);
  await install(configOf(db, recorder({ on: ["insert", "update"] })));
  await db.sql("insert into t values (1); update t set v = 'a'; insert into t values (2)");
  await expect.poll(() => old.ids().sort()).toEqual([1, 2]);
  await expect.poll(() => db.status()).toMatchObject({ pending: 1, setAside: 1 });
});
