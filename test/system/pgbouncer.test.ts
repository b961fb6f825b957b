import { chmodSync } from "node:fs";
import { expect, test } from "vitest";
import { freePort } from "../../src/embedded/postgres.ts";
import { doctor, RetryAfterError } from "../../src/index.ts";
import { database, range, recorder, sorted, until, withUrl } from "../support/database.ts";
import { launch, project, WITH_EFFECTS } from "../support/project.ts";

/** A real PgBouncer in transaction mode, in front of a test's database. */
async function pooled(db) {
  const port = await freePort();
  const folder = project({
    "users.txt": `"${db.name}" "secret"\n`,
    "pgbouncer.ini": `[databases]\n* = host=127.0.0.1 port=${new URL(db.url).port}\n[pgbouncer]
listen_addr = 127.0.0.1\nlisten_port = ${port}\nunix_socket_dir =\npool_mode = transaction
auth_type = scram-sha-256\nauth_file = users.txt\ndefault_pool_size = 15\n`,
  });
  chmodSync(folder.dir, 0o755);
  const args = [...(process.getuid() === 0 ? ["-u", "nobody"] : []), "pgbouncer.ini"];
  await launch("pgbouncer", args, { cwd: folder.dir, env: { PATH: `${process.env.PATH}:/usr/sbin` } }).says(
    /process up/,
  );
  return withUrl(db.url, { port });
}

test("behind PgBouncer in transaction mode, polling delivers, with one clear warning", async () => {
  const db = await database(WITH_EFFECTS);
  const databaseUrl = await pooled(db);
  const handle = ({ row }, { db }) => db.query("insert into effects (id) values ($1)", [row.id]);
  const { handler } = recorder({ transaction: true, handle });
  const worker = await db.start(handler, { databaseUrl });
  await until(() => db.logged(/LISTEN is not getting through.*ROWCALL_LISTEN_URL/).length > 0);
  await db.sql("insert into t select generate_series(1, 1000)");
  await expect.poll(() => db.column("select id from effects order by id")).toEqual(range(1000));
  expect(await doctor({ ...db.config, databaseUrl, handlers: [handler] })).toMatchObject([
    { level: "problem", code: "listen_deaf" },
  ]);
  await worker.stop();
  expect(db.logs.filter(({ level }) => level >= 40)).toHaveLength(1);
});

test("a separate direct URL restores LISTEN", async () => {
  const db = await database();
  const { handler, ids } = recorder();
  const worker = await db.start(handler, {
    databaseUrl: await pooled(db),
    listenUrl: db.url,
    pollMs: 3_600_000,
  });
  await db.listening();
  await worker.idle();
  await db.sql("insert into t select generate_series(1, 100)");
  await expect.poll(() => sorted(ids())).toEqual(range(100));
  await worker.stop();
  expect(db.logs.filter(({ level }) => level >= 40)).toEqual([]);
});

test("behind PgBouncer, the server ends graphile-worker's queries too when they wait too long", async () => {
  const db = await database();
  const { handler, ids } = recorder({
    handle: ({ attempt }) => attempt === 1 && Promise.reject(new RetryAfterError(3_600_000)),
  });
  const worker = await db.start(handler, { databaseUrl: await pooled(db) });
  await db.sql("insert into t values (1)");
  await worker.idle();
  const blocker = await db.connect();
  await blocker.query("begin; lock table rowcall_jobs._private_jobs in share mode");
  const fetching = () =>
    db.column(
      "select pid from pg_stat_activity where datname = current_database() and wait_event_type = 'Lock' and query like 'with j as%'",
    );
  const [first] = await until(async () => (await fetching()).length > 0 && fetching());
  await until(() => db.logged(/will be tried again.*statement timeout/).length > 0);
  expect((await fetching()).filter((pid) => pid !== first).length).toBeLessThan(2);
  await blocker.query("rollback");
  await db.sql("select rowcall.bring_forward(null)");
  await expect.poll(ids).toEqual([1]);
  await worker.stop();
});

test("behind PgBouncer, a handler's settings end with it, and another client's stray one is not spread", async () => {
  const db = await database();
  const databaseUrl = await pooled(db);
  const seen = [];
  const { handler } = recorder({
    order: "table",
    async handle(_, { db }) {
      const { rows } = await db.query(`select current_setting('work_mem') as memory,
        nullif(current_setting('app.tenant', true), '') as tenant, set_config('app.tenant', 'a', false)`);
      seen.push(rows[0]);
    },
  });
  await (await db.connect(databaseUrl)).query("set work_mem = '77MB'");
  const worker = await db.start(handler, { databaseUrl });
  await db.sql("insert into t values (1)");
  await worker.idle();
  await db.admin(`select pg_terminate_backend(pid, 5000) from pg_stat_activity where usename = '${db.name}'`);
  await until(() => db.sql("insert into t select generate_series(2, 20)").catch(() => false));
  await worker.idle();
  await worker.stop();
  expect(seen.slice(1)).toMatchObject(Array(19).fill({ memory: "4MB", tenant: null }));
});
