import { expect, onTestFinished, test } from "vitest";
import { listDeadLetters } from "../src/index.ts";
import { database, gate, ownCluster, range, recorder, sorted, until } from "./support/database.ts";
import { COPYING, handlerFile, project, WITH_EFFECTS } from "./support/project.ts";
import { startProxy } from "./support/proxy.ts";

const effects = (db) => db.column("select id from effects order by n");

/** Writes its effect and then, in a worker that has STALL set, waits for SIGUSR2. */
const STALLING =
  handlerFile(`table: "public.t", transaction: true, order: "table", async handle({ row }, { db, log }) {
  await db.query("insert into public.effects (id) values ($1)", [row.id]);
  if (!process.env.STALL || row.id !== 2) return;
  const released = new Promise((resolve) => process.once("SIGUSR2", resolve));
  log.info("stalled");
  await released;
}`);

async function stalled(config = "{}") {
  const db = await database(WITH_EFFECTS);
  const app = project(
    { "handlers/h.ts": STALLING, "rowcall.config.ts": `export default ${config}` },
    { DATABASE_URL: db.url },
  );
  const worker = await app.worker({ STALL: "1" });
  await db.sql("insert into t values (1), (2), (3)");
  await worker.says(/stalled/);
  return { db, app, worker };
}

test("after kill -9 during a job, a restarted worker runs it, once and in order", async () => {
  const { db, app, worker } = await stalled();
  await worker.stop("SIGKILL");
  expect(await app.run("run --once")).toMatchObject({ code: 0 });
  expect(await effects(db)).toEqual([1, 2, 3]);
});

test("on default settings, the job of a worker killed on another host moves within 30 s", async () => {
  const { db, app, worker } = await stalled();
  await db.sql("update rowcall.worker set pid_space = 'another host'");
  await app.worker();
  await worker.stop("SIGKILL");
  await expect.poll(() => effects(db), { timeout: 30_000, interval: 200 }).toEqual([1, 2, 3]);
});

test("a worker that takes over jobs starts no more than it has slots for, and leaves the rest to others", async () => {
  const db = await database();
  const hanging = handlerFile(
    `table: "public.t", handle: (_, { log }) => new Promise(() => log.info("hanging"))`,
  );
  const dying = await project({ "handlers/h.ts": hanging }, { DATABASE_URL: db.url }).worker();
  await db.sql("insert into t select generate_series(1, 4)");
  await until(() => dying.output.match(/hanging/g)?.length === 4);
  await dying.stop("SIGKILL");

  const { opened } = gate();
  const started = [[], []];
  for (const ids of started) {
    await db.start(recorder({ concurrency: 2, handle: ({ row }) => ids.push(row.id) && opened }).handler);
    await until(() => ids.length >= 2);
  }
  expect(started.map((ids) => ids.length)).toEqual([2, 2]);
  expect(sorted(started.flat())).toEqual(range(4));
});

test("a worker frozen past its lease and then thawed commits nothing twice, and rejoins", async () => {
  const { db, app, worker } = await stalled("{ leaseMs: 2000 }");
  worker.child.kill("SIGSTOP");
  const other = await app.worker();
  await expect.poll(() => effects(db)).toEqual([1, 2, 3]);
  await other.stop();
  worker.child.kill("SIGCONT");
  worker.child.kill("SIGUSR2");
  await db.sql("insert into t values (4)");
  await expect.poll(() => effects(db)).toEqual([1, 2, 3, 4]);
  expect(await worker.stop()).toMatchObject({ code: 0 });
  expect(await effects(db)).toEqual([1, 2, 3, 4]);
});

test("a transaction whose job was taken over cannot commit, even if its session survives", async () => {
  const db = await database(WITH_EFFECTS);
  const { opened, open } = gate();
  const handle = async ({ attempt }, { db }) => {
    await db.query("insert into public.effects (id) values ($1)", [attempt]);
    if (attempt === 1) await opened;
  };
  // With a slot to spare, the first worker could fetch the unlocked job before the second starts.
  const { handler } = recorder({ transaction: true, concurrency: 1, handle });
  const worker = await db.start(handler, { leaseMs: 3_600_000 });
  await db.sql("insert into t values (1)");
  await until(() => db.value("select is_called from effects_n_seq"));
  await db.sql("select rowcall_jobs.force_unlock_workers(array(select locked_by from rowcall_jobs.jobs))");
  await db.sql("delete from rowcall.worker");
  await db.start(handler);
  await expect.poll(() => effects(db)).toEqual([2]);
  open();
  await worker.idle();
  expect(await effects(db)).toEqual([2]);
});

test.each([
  ["is stopped", async (cluster) => cluster.halt("fast").then(() => cluster.resume())],
  ["crashes", async (cluster) => cluster.halt("immediate").then(() => cluster.resume())],
  [
    "has every backend terminated",
    (_, db) =>
      db.admin(`select pg_terminate_backend(pid) from pg_stat_activity where usename = '${db.name}'`),
  ],
])("when Postgres %s in the middle of a backlog, the worker reconnects and catches up", async (_, fault) => {
  const cluster = await ownCluster();
  const db = await database(WITH_EFFECTS, { cluster });
  const worker = await project({ "handlers/h.ts": COPYING }, { DATABASE_URL: db.url }).worker();
  await db.sql("insert into t select generate_series(1, 3000)");
  await until(async () => (await effects(db)).length > 0);
  await fault(cluster, db);
  await until(() => db.sql("insert into t values (3001)").catch(() => false));
  await until(async () => (await db.status()).pending === 0);
  expect(sorted(await effects(db))).toEqual(range(3001));
  expect(await worker.stop()).toMatchObject({ code: 0 });
});

test("a LISTEN connection whose bytes are dropped is noticed within 30 s, and polling delivers meanwhile", async () => {
  const db = await database();
  const proxy = await startProxy(db.url);
  onTestFinished(proxy.close);
  const { handler, ids } = recorder();
  const worker = await db.start(handler, { databaseUrl: proxy.url });
  await db.listening();
  expect(proxy.silence(/rowcall listener/)).toBe(1);
  await db.sql("insert into t values (1)");
  await expect.poll(ids).toEqual([1]);
  await until(() => db.logged(/LISTEN connection was lost/).length === 1, 30_000);
  await until(() => db.logged(/LISTEN is working again/).length === 1);
  await worker.stop();
});

test("an event that makes the process exit every time ends as a dead letter, alone", async () => {
  const db = await database(WITH_EFFECTS);
  const fatal = COPYING.replace("=> db.query", "=> row.id === 150 ? process.exit(7) : db.query");
  const app = project({ "handlers/h.ts": fatal }, { DATABASE_URL: db.url });
  await app.run("install");
  await db.sql("insert into t select generate_series(1, 300)");
  await until(async () => (await app.run("run --once")).code === 0);
  expect(await listDeadLetters(db.config)).toMatchObject([
    { event: { row: { id: 150 } }, errors: [{ code: "crash" }] },
  ]);
  expect(sorted(await effects(db))).toEqual(range(300).filter((id) => id !== 150));
});
