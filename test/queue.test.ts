// Jobs and retries, as graphile-worker's own functions and view show them.
import { Logger, makeWorkerUtils, runMigrations } from "graphile-worker";
import { expect, onTestFinished, test } from "vitest";
import {
  defineHandler,
  doctor,
  install,
  pause,
  RetryAfterError,
  removeHandler,
  resume,
} from "../src/index.ts";
import { withAdmin } from "./support/admin.ts";
import { ALL_OPS, database, gate, range, recorder, sorted, until } from "./support/database.ts";
import { filesIn } from "./support/project.ts";
import { startProxy } from "./support/proxy.ts";

const logger = new Logger(() => () => {});
const HOUR_MS = 3_600_000;

/** A worker whose first event waits an hour for its retry, with two more of its key behind it. */
async function withRetry(options, delayMs = HOUR_MS) {
  const db = await database();
  const recording = recorder({
    on: ALL_OPS,
    handle({ row, attempt }) {
      if (row.v === "first" && attempt === 1) throw new RetryAfterError(delayMs);
    },
  });
  const worker = await db.start(recording.handler, options);
  await db.sql("insert into t values (1, 'first'); update t set v = 'second'; update t set v = 'third'");
  const waiting = "select * from rowcall_jobs.jobs where run_at > now() and attempts < max_attempts";
  const retry = () => until(async () => (await db.sql(waiting))[0]);
  const utils = await makeWorkerUtils({ connectionString: db.url, schema: "rowcall_jobs", logger });
  onTestFinished(() => utils.release());
  return { db, worker, utils, retry, job: await retry(), ...recording };
}

test("an event that waits for a retry is a job, and bringing that forward runs it and then its key's followers", async () => {
  const { db, worker, utils, job, events, values } = await withRetry();
  expect(Math.round((job.run_at - Date.now()) / 60_000)).toBe(60);
  await worker.idle();
  expect(values()).toEqual([]);

  await utils.rescheduleJobs([job.id], { runAt: new Date() });
  await expect.poll(values).toEqual(["first", "second", "third"]);
  expect(events.map(({ attempt }) => attempt)).toEqual([2, 1, 1]);
  expect(job.flags).toMatchObject({ "handler:h": true, [`event:${events[0].id}`]: true });
  await expect.poll(() => db.sql("select from rowcall_jobs.jobs")).toEqual([]);
});

test("the manual's SQL retries a handler's events now", async () => {
  const { db, values } = await withRetry();
  await db.sql(filesIn("docs/failures.md")["retry-now.sql"].replace("notify", "h"));
  await expect.poll(values).toEqual(["first", "second", "third"]);
});

test.each(["completeJobs", "permanentlyFailJobs"])(
  "after %s on a retry, it is queued again for the same time and keeps its key",
  async (byHand) => {
    const { db, utils, job, retry, values } = await withRetry({ leaseMs: 2000 });
    expect(await utils[byHand]([job.id])).toHaveLength(1);
    const again = await retry();
    expect(again.run_at).toEqual(job.run_at);
    expect([values(), await db.status()]).toMatchObject([[], { pending: 3, retrying: 1, dead: 0 }]);
    await utils.rescheduleJobs([again.id], { runAt: new Date() });
    await expect.poll(values).toEqual(["first", "second", "third"]);
    await expect.poll(() => db.sql("select from rowcall_jobs.jobs")).toEqual([]);
  },
);

test("a retry that is put off by hand waits, and does not keep the worker from being idle", async () => {
  const { db, worker, utils, job, values } = await withRetry({ leaseMs: 2000 });
  await db.sql("update rowcall.job set run_at = now() where attempts <> '{}'");
  await utils.rescheduleJobs([job.id], { runAt: new Date(Date.now() + 2 * HOUR_MS) });
  await worker.idle();
  expect(values()).toEqual([]);
});

test("retries that are due together run in batches again, once each", async () => {
  const db = await database();
  const batches = [];
  const handler = defineHandler({
    name: "h",
    brake: false,
    table: "public.t",
    concurrency: 2,
    handleBatch(events) {
      if (events[0].attempt === 1) throw new RetryAfterError(HOUR_MS);
      batches.push(events.map(({ row, attempt }) => attempt === 2 && row.id));
    },
  });
  const worker = await db.start(handler, { logger: db.config.logger.child({}, { level: "error" }) });
  await db.sql("insert into t select generate_series(1, 1000)");
  await worker.idle();
  await expect.poll(() => db.value("select count(*)::int from rowcall_jobs.jobs")).toBe(1000);
  await db.sql(filesIn("docs/failures.md")["retry-now.sql"].replace("notify", "h"));
  await expect.poll(() => sorted(batches.flat())).toEqual(range(1000));
  expect(batches.length).toBeLessThan(100);
  await expect.poll(() => db.sql("select from rowcall_jobs.jobs")).toEqual([]);
});

test("a live event does not read the retries that are waiting", async () => {
  const db = await database();
  const { handler, ids } = recorder({
    brake: false,
    handle: ({ row }) => row.id > 0 && Promise.reject(new RetryAfterError(HOUR_MS)),
  });
  await install({ ...db.config, handlers: [handler] });
  await db.sql("alter table rowcall.job set (autovacuum_enabled = off)");
  await db.sql("vacuum analyze");
  const quiet = { logger: db.config.logger.child({}, { level: "error" }), pollMs: HOUR_MS, leaseMs: HOUR_MS };
  const worker = await db.start(handler, quiet);
  await db.listening();
  await db.sql("insert into t select generate_series(1, 3000)");
  await until(async () => (await db.value("select count(*)::int from rowcall.failure")) === 3000);
  for (const id of range(100))
    await db.sql(`insert into t values (${-id})`).then(() => until(() => ids().includes(-id)));
  await worker.stop();

  // A backend reports what it has read as it exits.
  await until(() =>
    db.value(
      "select count(*) = 0 from pg_stat_activity where datname = current_database() and application_name like 'rowcall%'",
    ),
  );
  const read =
    "select sum(seq_tup_read + idx_tup_fetch)::int from pg_stat_user_tables where relname in ('job', '_private_jobs')";
  await until(async () => (await db.value(read)) > 3000);
  expect(await db.value(read)).toBeLessThan((100 * 3000) / 4);
});

test("a retry runs at its time with no poll", async () => {
  const { values } = await withRetry({ pollMs: HOUR_MS, leaseMs: HOUR_MS }, 1000);
  await expect.poll(values).toEqual(["first", "second", "third"]);
});

test("a paused handler's retry waits though it is due", async () => {
  const { db, worker, utils, job, values } = await withRetry();
  await pause("h", db.config);
  await utils.rescheduleJobs([job.id], { runAt: new Date() });
  await worker.idle();
  expect(values()).toEqual([]);
  await resume("h", db.config);
  await expect.poll(values).toEqual(["first", "second", "third"]);
});

test("removing a handler removes its jobs", async () => {
  const { db, worker } = await withRetry();
  await worker.stop();
  await removeHandler("h", { ...db.config, force: true });
  expect(await db.sql("select from rowcall_jobs.jobs")).toEqual([]);
});

test("a new event is not kept waiting by retries that are always due", async () => {
  const db = await database();
  const { handler, ids } = recorder({
    concurrency: 1,
    retry: { attempts: 1_000_000, backoffMs: 0 },
    handle: ({ row }) => row.id <= 20 && Promise.reject(new Error("always")),
  });
  await db.start(handler, { logger: db.config.logger.child({}, { level: "error" }) });
  await db.sql("insert into t select generate_series(1, 20)");
  await until(async () => (await db.status()).retrying === 20);
  await db.sql("insert into t values (21)");
  await expect.poll(ids).toEqual([21]);
});

test.each([
  ["running", (opened) => opened],
  ["waiting for a retry", () => Promise.reject(new RetryAfterError(HOUR_MS))],
])("a live event waits while one of its key is %s, in any worker", async (_, obstruct) => {
  const db = await database();
  const { opened } = gate();
  const started = [];
  const { handler, ids } = recorder({
    on: ALL_OPS,
    handle({ row }) {
      started.push(row.v);
      if (row.v === "first") return obstruct(opened);
    },
  });
  await Promise.all([db.start(handler), db.start(handler)]);
  await db.listening();
  await db.sql("insert into t values (1, 'first')");
  await expect.poll(() => started).toEqual(["first"]);
  await db.sql("update t set v = 'second'");
  await expect.poll(() => db.value("select count(*)::int from rowcall.held")).toBe(1);
  await db.sql("insert into t values (2, 'other')");
  await expect.poll(ids).toEqual([2]);
  expect(started).toEqual(["first", "other"]);
});

test("a job that graphile-worker unlocks, as it does after four hours, is not run beside itself", async () => {
  const db = await database();
  const { opened, open } = gate();
  let calls = 0;
  const { handler, ids } = recorder({ handle: () => ++calls && opened });
  const workers = [await db.start(handler, { leaseMs: 5000 }), await db.start(handler, { leaseMs: 5000 })];
  await db.sql("insert into t values (1)");
  await until(() => db.value("select bool_or(jobs <> '{}') from rowcall.worker"));
  await db.sql("select rowcall_jobs.force_unlock_workers(array(select locked_by from rowcall_jobs.jobs))");
  await until(() => calls > 1 || db.value("select last_error is not null from rowcall_jobs.jobs"));
  open();
  await Promise.all(workers.map((worker) => worker.idle()));
  expect([calls, ids()]).toEqual([1, [1]]);
});

test("a job that is locked for a worker that never heard of it is run", async () => {
  const { db, job, values } = await withRetry({ leaseMs: 2000 });
  await db.sql(`update rowcall.job set run_at = now();
    update rowcall_jobs._private_jobs set locked_by = (select runners[1] from rowcall.worker), locked_at = now() where id = ${job.id}`);
  await expect.poll(values).toEqual(["first", "second", "third"]);
});

test("when the queue fails, the worker says so, and goes on once it works", async () => {
  const db = await database();
  const { handler, ids } = recorder();
  const { call } = await withAdmin(db, handler);
  await db.sql(`create function refuse() returns trigger language plpgsql as 'begin raise ''out of order''; end';
    create trigger refuse before update on rowcall_jobs._private_jobs for each row execute function refuse();
    insert into t values (1)`);
  await until(() => db.logged(/will be tried again: out of order/).length > 0);
  await expect
    .poll(() => call("/healthz"))
    .toMatchObject({ status: 503, text: expect.stringContaining("queue keeps failing") });
  await db.sql("drop function refuse cascade");
  await expect.poll(ids).toEqual([1]);
});

test("when a job cannot be completed, its event is not run again and delivery goes on", async () => {
  const db = await database();
  const { handler, ids } = recorder();
  await db.start(handler);
  await db.sql(`create sequence refusals;
    create function refuse() returns trigger language plpgsql as 'begin raise ''%'', nextval(''public.refusals''); end';
    create trigger refuse before delete on rowcall_jobs._private_jobs for each row execute function refuse();
    insert into t values (1)`);
  await until(() => db.value("select is_called from refusals"));
  await db.sql("drop function refuse cascade; insert into t values (2)");
  await expect.poll(ids).toEqual([1, 2]);
});

test("delivery outlives graphile-worker's task sequence", async () => {
  const db = await database();
  const { handler, ids } = recorder();
  const worker = await db.start(handler);
  await db.sql("select setval(pg_get_serial_sequence('rowcall_jobs._private_tasks', 'id'), 2147483645)");
  for (const id of range(5))
    await db.sql(`insert into t values (${id})`).then(() => expect.poll(ids).toContain(id));
  await worker.idle();
  expect(db.logs.filter(({ level }) => level > 30)).toEqual([]);
});

test("when the application migrates its own graphile-worker, delivery goes on and the exit code is left alone", async () => {
  const db = await database();
  const { handler, ids } = recorder();
  await db.start(handler);
  const { exitCode } = process;
  const settled =
    "select true from pg_stat_activity where datname = current_database() and query = 'unlisten *' and state = 'idle'";
  await until(() => db.value(settled));
  await runMigrations({ connectionString: db.url, logger });
  await db.sql("insert into t values (1)");
  await expect.poll(ids).toEqual([1]);
  expect(process.exitCode).toBe(exitCode);
});

test("a queue that a later graphile-worker has changed for good is refused", async () => {
  const db = await database();
  const options = { ...db.config, handlers: [recorder().handler] };
  await install(options);
  await db.sql("insert into rowcall_jobs.migrations (id, breaking) values (999, true)");
  const { exitCode } = process;
  const refusal = {
    code: "schema_too_new",
    message: expect.stringContaining("Upgrade the graphile-worker package"),
  };
  for (const install of [true, false])
    await expect(db.start(options.handlers, { install })).rejects.toMatchObject(refusal);
  expect(await doctor(options)).toContainEqual({ level: "problem", ...refusal });
  expect(process.exitCode).toBe(exitCode);
});

test("the lease holds while every other connection of the worker is waiting", async () => {
  const db = await database();
  const proxy = await startProxy(db.url);
  onTestFinished(proxy.close);
  const worker = await db.start(recorder().handler, { databaseUrl: proxy.url, leaseMs: 2000 });
  await worker.idle();
  expect(proxy.silence(/^(?!.*rowcall heartbeat)/s)).toBeGreaterThan(2);
  const then = await db.value("select clock_timestamp()");
  await until(() =>
    db.value("select expires_at > $1::timestamptz + interval '5 s' from rowcall.worker", [then]),
  );
  expect(db.logged(/lease has lapsed/)).toEqual([]);
  proxy.cut();
});

test("the lease holds while the queue's table is locked", async () => {
  const { db, retry } = await withRetry({ leaseMs: 2000 });
  await retry();
  await (await db.connect()).query("begin; lock table rowcall_jobs._private_jobs");
  const then = await db.value("select clock_timestamp()");
  await until(() =>
    db.value("select expires_at > $1::timestamptz + interval '5 s' from rowcall.worker", [then]),
  );
  expect(db.logged(/lease has lapsed/)).toEqual([]);
});

test("a query that waits too long is ended by the server, so that none pile up", async () => {
  const db = await database();
  const { handler, ids } = recorder();
  await db.start(handler, { leaseMs: 1000 });
  const blocker = await db.connect();
  await blocker.query("begin; lock table rowcall.worker");
  const waiting = () =>
    db.column(`select pid from pg_stat_activity
      where datname = current_database() and application_name like 'rowcall heartbeat%' and wait_event_type = 'Lock'`);
  const [first] = await until(async () => (await waiting()).length > 0 && waiting());
  await until(async () => (await waiting()).some((pid) => pid !== first));
  expect(await waiting()).not.toContain(first);
  expect(db.logged(/will be tried again/)).toMatchObject([{ code: "57014" }]);
  await blocker.query("rollback");
  await db.sql("insert into t values (1), (2)");
  await expect.poll(() => sorted(ids())).toEqual([1, 2]);
});
