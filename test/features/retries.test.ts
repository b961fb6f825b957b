import { expect, test } from "vitest";
import {
  discardDeadLetters,
  listDeadLetters,
  listRetries,
  RetryAfterError,
  retryDeadLetters,
  retryNow,
  skipRetries,
} from "../../src/index.ts";
import { ALL_OPS, database, gate, range, recorder, sorted, until } from "../support/database.ts";
import { project } from "../support/project.ts";

const HOUR = 3_600_000;

/** A handler that asks for an hour's rest for each row that is "bad", until it is mended. */
function moody({ handle, ...options } = {}) {
  const state = { mended: false };
  const recording = recorder({
    on: ALL_OPS,
    ...options,
    async handle(event) {
      await handle?.(event);
      if (event.row.v === "bad" && !state.mended) throw new RetryAfterError(HOUR, `no ${event.row.id}`);
    },
  });
  return { ...recording, state };
}

/** Rows 1 and 2 wait for a retry, and two changes to row 1 wait behind it. */
async function failing(options) {
  const db = await database();
  const recording = moody(options);
  const worker = await db.start(recording.handler, { pollMs: 60_000 });
  await db.sql(`insert into t values (1, 'bad'), (2, 'bad');
    update t set v = 'second' where id = 1; update t set v = 'third' where id = 1`);
  await worker.idle();
  const [first, second] = (await listRetries(db.config)).map(({ id }) => id);
  return { db, worker, first, second, ...recording };
}

test("a retry that 0.1 left, which did not note onDead, holds its key when it is skipped", async () => {
  const { db, first } = await failing({ onDead: "hold" });
  await db.sql("update rowcall.failure set holds_key = null");
  await skipRetries({ ...db.config, ids: [first] });
  expect(await listDeadLetters(db.config)).toMatchObject([{ holdsKey: true }]);
});

/** Leaves a stopped handler's retries as a hand-back does: due, and packed with the events behind them. */
const handBack = (db) =>
  db.sql(`create temp table was as select * from rowcall.job; delete from rowcall.job;
    select rowcall.dequeue(array(select queue_id from was));
    insert into rowcall.held (position, event_id, key, handler_id, attempts)
    select -nextval('rowcall.held_position'), event_ids[1], keys[1], handler_id, attempts[1] from was;
    select rowcall.free_keys(handler_id, array_agg(keys[1]), null) from was group by handler_id; drop table was`);

test("a retry is listed with its event, errors, next attempt and the events behind it", async () => {
  const { db, first, second } = await failing();
  const retries = await listRetries(db.config);
  expect(retries).toMatchObject([
    {
      id: db
        .logged(/failed; retrying/)
        .map(({ event }) => event)
        .sort()[0],
      handler: "h",
      event: { id: first, op: "insert", row: { id: 1, v: "bad" } },
      attempts: 1,
      errors: [{ attempt: 1, message: "no 1", at: expect.any(Date) }],
      state: "waiting",
      eventsBehind: 2,
    },
    { id: second, eventsBehind: 0 },
  ]);
  expect(Math.round((retries[0].nextAttemptAt - retries[0].errors[0].at) / 1000)).toBe(3600);
  expect(await listRetries({ ...db.config, limit: 1 })).toMatchObject([{ id: first }]);
  expect(await listRetries({ ...db.config, after: first })).toMatchObject([{ id: second }]);
  expect(await listRetries({ ...db.config, limit: 1, all: true })).toHaveLength(2);
});

test("now wakes a worker for one retry, which keeps its id and goes before the events behind it", async () => {
  const { db, first, state, values } = await failing();
  expect(await retryNow({ ...db.config, ids: [first] })).toBe(1);
  await expect
    .poll(() => listRetries(db.config), { timeout: 4000 })
    .toMatchObject([{ id: first, attempts: 2 }, { attempts: 1 }]);
  state.mended = true;
  await retryNow({ ...db.config, ids: [first] });
  await expect.poll(values).toEqual(["bad", "second", "third"]);
});

test("skip makes a dead letter with its errors and frees its key, with no worker", async () => {
  const { db, worker, first, handler, values } = await failing();
  await worker.stop();
  expect(await skipRetries({ ...db.config, ids: [first] })).toBe(1);
  expect(await listDeadLetters(db.config)).toMatchObject([
    { event: { id: first, attempt: 1 }, errors: [{ message: "no 1" }], holdsKey: false },
  ]);
  expect(await db.status()).toMatchObject({ pending: 3, retrying: 1, dead: 1 });
  expect(await db.value("select count(*)::int from rowcall_jobs.jobs")).toBe(2);
  await (await db.start(handler)).idle();
  expect(values()).toEqual(["second", "third"]);
});

test.each([
  ["continue", false],
  ["continue", true],
  ["hold", false],
  ["hold", true],
])("with onDead %s, a skipped retry (packed: %s) leaves its key as a death would", async (onDead, packed) => {
  const { db, worker, first, handler, state, events } = await failing({ onDead });
  await worker.stop();
  if (packed) await handBack(db);
  expect(await listRetries(db.config)).toMatchObject([
    { state: "waiting", eventsBehind: 2 },
    { eventsBehind: 0 },
  ]);
  await skipRetries({ ...db.config, ids: [first] });
  await retryNow({ ...db.config, all: true });
  state.mended = true;
  const next = await db.start(handler);
  await db.sql("update t set v = 'fourth' where id = 1");
  await next.idle();
  const valuesOf = (id) => events.filter(({ row }) => row.id === id).map(({ row }) => row.v);
  const later = ["second", "third", "fourth"];
  expect([valuesOf(1), valuesOf(2)]).toEqual([onDead === "hold" ? [] : later, ["bad"]]);
  await retryDeadLetters({ ...db.config, all: true });
  await next.idle();
  expect(valuesOf(1)).toEqual(onDead === "hold" ? ["bad", ...later] : [...later, "bad"]);
});

test.each([
  ["continue", 4],
  ["hold", 2],
])(
  "with onDead %s, retries behind an earlier event are listed, and %i in all are skipped",
  async (onDead, skipped) => {
    const { db, worker } = await failing({ onDead });
    // A crash uses an attempt of each event in a job.
    await db.sql("update rowcall.held set attempts = 1");
    const retries = await listRetries(db.config);
    expect(retries.map(({ state, eventsBehind }) => `${state} ${eventsBehind}`)).toEqual([
      "waiting 2",
      "waiting 0",
      "held 1",
      "held 0",
    ]);
    expect((await db.status()).retrying).toBe(4);
    await expect(retryNow({ ...db.config, ids: [retries[2].id] })).rejects.toThrow("behind an earlier event");
    expect(await skipRetries({ ...db.config, handler: "h" })).toBe(skipped);
    expect(await db.status()).toMatchObject({ pending: 4 - skipped, dead: skipped });
    await discardDeadLetters({ ...db.config, all: true });
    await worker.idle();
    expect((await db.status()).pending).toBe(0);
  },
);

test("a wrong id, a wrong handler or no selection changes nothing", async () => {
  const { db, first } = await failing();
  const before = await listRetries(db.config);
  for (const change of [retryNow, skipRetries]) {
    const codeOf = (options) => change({ ...db.config, ...options }).catch(({ code }) => code);
    expect(await codeOf({ ids: [first, "999"] })).toBe("no_such_retry");
    expect(await codeOf({ handler: "hh" })).toBe("no_such_handler");
    expect(await codeOf({ ids: [1] })).toBe("invalid_option");
    expect(await codeOf({ all: false })).toBe("invalid_option");
    expect(await codeOf({ ids: [] })).toBe(0);
  }
  expect(await listRetries(db.config)).toEqual(before);
});

test("an event that two handlers retry is on one page, and a handler's name narrows its id", async () => {
  const db = await database();
  const worker = await db.start([moody().handler, moody({ name: "other" }).handler]);
  await db.sql("insert into t values (1, 'bad'), (2, 'bad')");
  await worker.idle();
  const page = await listRetries({ ...db.config, limit: 1 });
  expect(page).toMatchObject([{ handler: "h" }, { handler: "other", id: page[0].id }]);
  expect(await skipRetries({ ...db.config, ids: [page[0].id], handler: "other" })).toBe(1);
  expect(await listDeadLetters(db.config)).toMatchObject([{ handler: "other" }]);
});

test("a debounced retry is its whole burst, and alarms and events set aside are left alone", async () => {
  const db = await database(
    `create table t (id int primary key, v text); insert into t values (1, 'first'), (2, 'first')`,
  );
  const worker = await db.start(moody({ debounce: { ms: HOUR } }).handler);
  await db.sql("update t set v = 'between'; update t set v = 'bad'");
  await worker.idle();
  await db.sql("select rowcall.bring_forward(null); insert into t values (3, 'waits')");
  await until(async () => (await db.status()).retrying === 2);
  await worker.idle();
  await worker.stop();
  const [aside] = await listRetries(db.config);
  expect(aside.event).toMatchObject({ old: { v: "first" }, row: { v: "bad" } });
  await db.sql("update rowcall.job set run_at = 'infinity' where event_ids[1] = $1", [aside.id]);
  const untouched = () =>
    db.sql("select * from rowcall.job where event_ids = '{}' or run_at = 'infinity' order by id");
  const before = await untouched();
  expect(before).toHaveLength(2);
  for (const change of [retryNow, skipRetries]) {
    await expect(change({ ...db.config, ids: [aside.id] })).rejects.toThrow("set aside");
    expect(await change({ ...db.config, all: true })).toBe(1);
  }
  expect(await untouched()).toEqual(before);
  expect(await listRetries(db.config)).toMatchObject([{ state: "set_aside", nextAttemptAt: null }]);
});

test("a retry that is running is not skipped", async () => {
  const { opened, open } = gate();
  let running = false;
  const { db, first, second, state, values } = await failing({
    handle: ({ attempt }) => {
      running = attempt > 1;
      return running && opened;
    },
  });
  await retryNow({ ...db.config, ids: [first] });
  await until(() => running);
  await expect(skipRetries({ ...db.config, ids: [first, second] })).rejects.toMatchObject({
    code: "retry_not_waiting",
    message: expect.stringContaining(`Event ${first} of h is running right now`),
  });
  expect(await skipRetries({ ...db.config, all: true })).toBe(1);
  expect(await listRetries(db.config)).toMatchObject([{ id: first, state: "running" }]);
  state.mended = true;
  open();
  await expect.poll(values).toEqual(["bad", "second", "third"]);
});

test("a retry that a worker takes while skip waits for its job is not skipped", async () => {
  const { db, first } = await failing();
  const taker = await db.connect();
  await taker.query("begin; select from rowcall.job for update");
  const skipping = skipRetries({ ...db.config, ids: [first] }).catch(({ code }) => code);
  const waits =
    "select exists (select from pg_stat_activity where wait_event_type = 'Lock' and query like '%resolve_retries(%' and datname = current_database())";
  await until(() => db.value(waits));
  await taker.query(
    `update rowcall_jobs._private_jobs set locked_at = now(), locked_by = (select runners[1] from rowcall.worker); commit`,
  );
  expect(await skipping).toBe("retry_not_waiting");
});

test("a retry that a lost worker had taken can be skipped", async () => {
  const { db, worker } = await failing();
  await worker.stop();
  await db.sql(`update rowcall_jobs._private_jobs set locked_by = 'gone', locked_at = now();
    insert into rowcall.worker (id, host, pid, pid_space, serves, runners, jobs, expires_at)
    values ('lost', '', 0, '', '{}', '{gone}', array(select id from rowcall.job), now() - interval '1 s')`);
  expect(await skipRetries({ ...db.config, all: true })).toBe(2);
  expect(await db.value("select count(*)::int from rowcall_jobs.jobs")).toBe(1);
});

test("while workers take them, each retry either runs or is dead, and the event behind it runs once", async () => {
  const db = await database();
  const handle = () => new Promise((resolve) => setTimeout(resolve, 3));
  const { handler, state, events } = moody({ concurrency: 2, brake: false, handle });
  const workers = [await db.start(handler), await db.start(handler)];
  await db.sql("insert into t select n, 'bad' from generate_series(1, 600) n; update t set v = 'behind'");
  await until(async () => (await db.status()).retrying === 600);
  state.mended = true;
  const ids = (await listRetries({ ...db.config, all: true })).map(({ id }) => id);
  for (let at = 0; at < ids.length; at += 20) {
    await db.sql("select from rowcall.resolve_retries($1, null, false)", [ids.slice(at, at + 20)]);
    await db.sql("select pg_notify('rowcall', 'control'), pg_sleep($1)", [at / 50_000]);
    await db.sql("select from rowcall.resolve_retries($1, null, true)", [ids.slice(at, at + 20)]);
  }
  await Promise.all(workers.map((worker) => worker.idle()));
  const dead = (await listDeadLetters({ ...db.config, all: true })).map(({ event }) => event.row.id);
  const rowsWith = (v) => events.filter(({ row }) => row.v === v).map(({ row }) => row.id);
  expect(sorted([...dead, ...rowsWith("bad")])).toEqual(range(600));
  expect(sorted(rowsWith("behind"))).toEqual(range(600));
});

test("the commands list, show, run and skip retries, and say what is wrong", async () => {
  const { db, worker, first, second } = await failing();
  await worker.stop();
  const { run } = project({}, { DATABASE_URL: db.url });
  const outputOf = async (args) => {
    const { code, output } = await run(`retries ${args}`);
    return `${code} ${output}`;
  };
  const page = await outputOf("list --limit 1");
  expect(page).toMatch(new RegExp(`\\n${first} +h +insert +1 +\\S+Z \\(in 60m\\) +2 +no 1\\n`));
  expect(page).toContain(`--after ${first}`);
  expect(await outputOf(`list ${first}`)).toMatch(
    /2 events behind it.\nrow: \{ id: 1, v: 'bad' \}\nattempt 1 at .*no 1/,
  );
  expect(JSON.parse((await run("retries list --json")).stdout)).toMatchObject([
    { id: first },
    { id: second },
  ]);
  expect(await outputOf("list 999")).toMatch(/^1 .*Event 999 is not being retried/);
  expect(await outputOf("skip")).toMatch(/^1 Say which to skip/);
  expect(await outputOf(`now ${first}`)).toBe("0 Made 1 retry due now.\n");
  expect(await outputOf("skip --handler h")).toBe("0 Skipped 2 retries. See `rowcall dead list`.\n");
});
