import { expect, test } from "vitest";
import {
  backfill,
  defineHandler,
  doctor,
  listDeadLetters,
  pause,
  RetryAfterError,
  removeHandler,
  replay,
  resume,
  retryDeadLetters,
  runOnce,
  uninstall,
} from "../../src/index.ts";
import { database, gate, range, recorder, sorted, until } from "../support/database.ts";

const DUE = "create table t (id int primary key deferrable, due timestamptz, v text)";
const PAST = "'2020-01-01 00:00Z'";
const LATER = "now() + interval '1 day'";
const soon = (ms) => `clock_timestamp() + interval '${ms} ms'`;
const timed = (options = {}) => recorder({ at: ({ row }) => row.due, ...options });
const hasPassed = (db) => until(() => db.value("select bool_and(due < now() - interval '5 ms') from t"));

/** Makes every timer due, as the passing of time would. */
async function ring(db, worker) {
  await worker.idle();
  await db.sql("select rowcall.bring_forward(null)");
  await worker.idle();
}

test("a row's handler runs when its time comes, never before, with its latest event", async () => {
  const db = await database(DUE);
  const early = [];
  const { handler, events } = timed({
    async handle({ row }, ctx) {
      early.push(
        ...(await ctx.db.query("select from public.t where id = $1 and due > now()", [row.id])).rows,
      );
    },
  });
  await db.start(handler);
  await db.sql(`insert into t select n, ${soon(300)} + n * interval '20 ms', 'first' from generate_series(1, 20) n;
    update t set v = 'latest'`);
  await expect.poll(() => events.length).toBe(20);
  expect(early).toEqual([]);
  for (const event of events) expect(event).toMatchObject({ op: "update", row: { v: "latest" }, attempt: 1 });
});

test("the next timer is a graphile-worker job with that run_at, which fires nothing early if it is moved", async () => {
  const db = await database(DUE);
  const { handler, events } = timed();
  const worker = await db.start(handler);
  await db.sql("insert into t values (1, '2099-01-02Z'), (2, '2099-01-01Z')");
  const queued = () => db.column("select run_at from rowcall_jobs.jobs where run_at > now()");
  await expect.poll(queued).toEqual([new Date("2099-01-01T00:00:00.001Z")]);
  await db.sql(
    "select rowcall_jobs.reschedule_jobs(array(select id from rowcall_jobs.jobs), run_at => now())",
  );
  await expect.poll(queued).toEqual([new Date("2099-01-01T00:00:00.001Z")]);
  await db.sql("select rowcall_jobs.complete_jobs(array(select id from rowcall_jobs.jobs))");
  await expect.poll(queued).toEqual([new Date("2099-01-01T00:00:00.001Z")]);
  await db.sql("delete from t");
  await worker.idle();
  expect([await queued(), events]).toEqual([[], []]);
});

test.each([
  ["null", "update t set due = null"],
  ["an infinite time", "update t set due = 'infinity'"],
  ["a time infinitely long ago", "update t set due = '-infinity'"],
  ["a delete", "delete from t"],
  ["a truncate", "truncate t"],
])("%s calls a timer off", async (_, change) => {
  const db = await database(DUE);
  const { handler, ids } = timed({ on: ["insert", "update"] });
  const worker = await db.start(handler);
  await db.sql(`insert into t values (1, ${LATER})`);
  await worker.idle();
  expect(await db.status()).toMatchObject({ scheduled: 1, pending: 0, lagSeconds: 0 });
  await db.sql(`${change}; insert into t values (2, ${LATER})`);
  await ring(db, worker);
  expect(ids()).toEqual([2]);
  expect(await db.status()).toMatchObject({ scheduled: 0, pending: 0 });
});

test("it runs once for each distinct time, however the row changes and comes back to one", async () => {
  const db = await database(DUE);
  const { handler, values } = timed();
  const worker = await db.start(handler);
  for (const change of [
    `insert into t values (1, ${PAST}, 'first time')`,
    "update t set v = 'same time'",
    "update t set due = '2021-01-01Z', v = 'second time'",
    "update t set due = null",
    `update t set due = ${PAST}, v = 'first time again'`,
    "update t set id = 2",
    `delete from t; insert into t values (2, ${PAST}, 'another row')`,
  ]) {
    await db.sql(change);
    await worker.idle();
  }
  await backfill("h", { ...db.config, detach: false });
  await worker.idle();
  expect(values()).toEqual(["first time", "second time", "another row"]);
});

test("a change that was committed while no worker ran wins, however much is ahead of it in the log", async () => {
  const db = await database(DUE);
  const { handler, events } = timed();
  await runOnce({ ...db.config, handlers: [handler] });
  await db.sql(`insert into t select n, ${LATER} from generate_series(1, 4) n`);
  await runOnce({ ...db.config, handlers: [handler] });
  await db.sql(`insert into t select generate_series(100, 5000);
    update t set due = null where id = 1; delete from t where id = 2;
    update t set due = due + interval '1 day' where id = 3; update t set v = 'latest' where id = 4;
    insert into t values (5, ${PAST}); insert into t select generate_series(6000, 9000); delete from t where id = 5;
    select rowcall.bring_forward(null)`);
  const [worker] = await Promise.all([db.start(handler), db.start(handler)]);
  await worker.idle();
  expect(events.map(({ row }) => [row.id, row.v])).toEqual([[4, "latest"]]);
  expect(await db.status()).toMatchObject({ scheduled: 1, pending: 0 });
});

test("neither an open transaction nor steady writes keep a timer from going off", async () => {
  const db = await database(DUE);
  const { handler, ids } = timed();
  await db.start(handler);
  await (await db.connect()).query("begin; insert into t values (0)");
  await db.sql(`insert into t values (1, ${soon(300)})`);
  const deadline = Date.now() + 30_000;
  for (let id = 2; ids().length === 0 && Date.now() < deadline; id++)
    await db.sql(`insert into t values (${id})`);
  expect(ids()).toEqual([1]);
});

test("many timers go off once each, among three workers", async () => {
  const db = await database(`${DUE}; create table done (id int)`);
  const handler = defineHandler({
    name: "h",
    table: "public.t",
    at: ({ row }) => +row.due,
    transaction: true,
    handleBatch: (events, ctx) =>
      ctx.db.query("insert into public.done select unnest($1::int[])", [events.map(({ row }) => row.id)]),
  });
  const [worker] = await Promise.all([db.start(handler), db.start(handler), db.start(handler)]);
  await db.sql(
    `insert into t select n, ${soon(200)} + n % 500 * interval '1 ms' from generate_series(1, 5000) n`,
  );
  await db.sql("update t set v = 'changed' where id % 2 = 0");
  await hasPassed(db);
  await worker.idle();
  expect(sorted(await db.column("select id from done"))).toEqual(range(5000));
});

test("a timer follows its row to another primary key, even when keys shift along", async () => {
  const db = await database(DUE);
  const { handler, events } = timed();
  const worker = await db.start(handler);
  await db.sql(`insert into t select n, case when n <> 3 then ${LATER} end, n from generate_series(1, 4) n`);
  await worker.idle();
  await db.sql("update t set id = id + 1");
  await ring(db, worker);
  expect(events.map(({ row }) => `${row.v} as ${row.id}`).sort()).toEqual(["1 as 2", "2 as 3", "4 as 5"]);
});

test("with columns, other updates leave the time alone and still bring the latest row", async () => {
  const db = await database(DUE);
  const asked = [];
  const { handler, values } = timed({
    columns: ["due"],
    at: ({ row }) => asked.push(row.v) && row.due,
    when: ({ row }) => row.v !== "unwanted",
  });
  const worker = await db.start(handler);
  await db.sql(`insert into t values (1, ${LATER}, 'a'), (2, ${LATER}, 'b');
    update t set v = case id when 1 then 'latest' else 'unwanted' end`);
  await ring(db, worker);
  expect([asked, values()]).toEqual([["a", "b"], ["latest"]]);
});

test("a call that has begun is retried with its event, and the row's next time waits behind it", async () => {
  const db = await database(DUE);
  const { handler, events } = timed({
    handle({ attempt, row }) {
      if (attempt === 1 && row.v === "first") throw new RetryAfterError(3_600_000);
    },
  });
  const worker = await db.start(handler);
  await db.sql(`insert into t values (1, ${PAST}, 'first')`);
  await worker.idle();
  await db.sql("update t set due = '2021-01-01Z', v = 'second'");
  await worker.idle();
  expect([events, await db.status()]).toMatchObject([[], { pending: 2, retrying: 1, scheduled: 0 }]);
  await ring(db, worker);
  expect(events.map(({ row, attempt }) => [row.v, attempt])).toEqual([
    ["first", 2],
    ["second", 1],
  ]);
});

test.each([
  ["in the future", "clock_timestamp() + interval '20 ms'", 0],
  ["that it has missed", "due + interval '1 hour'", 0],
  ["of the present", "now()", 1],
])(
  "a handler that sets its row's next time, to one %s, is a loop only if that is the present",
  async (_, next, dead) => {
    const db = await database(DUE);
    const { handler, events } = timed({
      handle: (_, ctx) =>
        ctx.db.query(`update public.t set due = case when length(v) < 6 then ${next} end, v = v || '.'`),
    });
    await db.start(handler, { maxDepth: 3 });
    await db.sql(`insert into t values (1, ${PAST}, '')`);
    await expect.poll(async () => [events.length, (await db.status()).dead]).toEqual([dead ? 3 : 7, dead]);
  },
);

test("waiting is not lag, but a timer that is overdue is", async () => {
  const db = await database(DUE);
  const { opened } = gate();
  const { handler } = timed({ handle: () => opened });
  const worker = await db.start(handler);
  await db.sql(`insert into t values (1, ${LATER})`);
  await worker.idle();
  await db.sql("update rowcall.event set at = at - interval '10 days'");
  expect(await db.sql("select scheduled::int, pending::int, lag_seconds from rowcall.status")).toEqual([
    { scheduled: 1, pending: 0, lag_seconds: 0 },
  ]);
  expect(
    (await doctor({ ...db.config, handlers: [handler] })).filter(({ level }) => level === "problem"),
  ).toEqual([]);

  await pause("h", db.config);
  await worker.idle();
  await db.sql("select rowcall.bring_forward(86400000 + 60000)");
  const minuteLate = {
    scheduled: 0,
    pending: 1,
    lagSeconds: expect.toSatisfy((lag) => lag >= 60 && lag < 120),
  };
  expect(await db.status()).toMatchObject(minuteLate);
  await resume("h", db.config);
  await until(() => db.value("select count(*) = 1 from rowcall.waited"));
  expect(await db.status()).toMatchObject(minuteLate);
});

test("backfill sets timers for the rows that were there", async () => {
  const db = await database(`${DUE};
    insert into t select n, case n % 3 when 0 then ${LATER} when 1 then ${PAST} end from generate_series(1, 3000) n`);
  const { handler, events } = timed();
  const worker = await db.start(handler);
  await backfill("h", { ...db.config, detach: false });
  await worker.idle();
  expect([events.length, (await db.status()).scheduled]).toEqual([1000, 1000]);
});

test("a replay sets the timers anew, and goes off at none of the times that rows had on the way", async () => {
  const db = await database(DUE);
  const { handler, events } = timed();
  const worker = await db.start(handler);
  await db.sql(
    `insert into t select n, ${PAST} from generate_series(1, 1500) n; update t set due = ${LATER}`,
  );
  await worker.idle();
  await replay("h", { ...db.config, since: new Date(0) });
  await worker.idle();
  expect([events, (await db.status()).scheduled]).toEqual([[], 1500]);
});

test("a replay never puts an older event in a timer, nor makes a row forget its calls", async () => {
  const db = await database(DUE);
  const { handler, ids } = timed();
  const worker = await db.start(handler);
  await db.sql(`insert into t values (3, ${PAST}); truncate t; insert into t select n, ${PAST} from generate_series(1, 3) n;
    update t set due = ${LATER} where id = 1; delete from t where id = 2`);
  await worker.idle();
  await db.sql("delete from rowcall.event where op = 'd'");
  await replay("h", { ...db.config, since: new Date(0) });
  await worker.idle();
  expect([ids(), (await db.status()).scheduled]).toEqual([[3], 1]);
});

test("beside an omitted column, rows keep their timers when a key column is renamed", async () => {
  const db = await database(
    "create table t (org int, id int, due timestamptz, secret text, primary key (org, id))",
  );
  const { handler, events } = timed();
  const worker = await db.start(handler, { tables: { "public.t": { omit: ["secret"] } } });
  await db.sql(`insert into t values (1, 1, ${LATER}); alter table t rename id to n; delete from t;
    insert into t values (1, 2, ${LATER}), (1, 3, ${LATER})`);
  await ring(db, worker);
  expect(events.map(({ row }) => row.n).sort()).toEqual([2, 3]);
});

test("events that were waiting when `at` was added are not run early, and a narrower `on` loses no timer", async () => {
  const db = await database(DUE);
  const run = ({ handler }) => runOnce({ ...db.config, handlers: [handler] });
  const debounced = recorder({ debounce: { ms: 3_600_000 } });
  await run(debounced);
  await db.sql(`insert into t values (1, ${PAST}), (2, ${LATER}), (3, null)`);
  await run(debounced);
  const [wide, narrow] = [timed(), timed({ on: ["insert"] })];
  await run(wide);
  expect(await listDeadLetters(db.config)).toMatchObject([
    { event: { row: { id: 2 } }, errors: [{ code: "not_due" }] },
  ]);
  await db.sql("update t set v = 'edited' where id = 2");
  await run(wide);
  await db.sql("select rowcall.bring_forward(null)");
  await run(narrow);
  expect([wide.ids(), narrow.values()]).toEqual([[1], ["edited"]]);
});

test("after `at` has failed, an update of any column asks it again", async () => {
  const db = await database(DUE);
  const { handler, values } = timed({
    columns: ["due"],
    at: ({ row }) => (row.v === "bad" ? undefined : row.due),
  });
  const worker = await db.start(handler);
  await db.sql(`insert into t values (1, ${LATER}, 'bad')`);
  await worker.idle();
  await db.sql("update t set v = 'latest'");
  await ring(db, worker);
  expect(values()).toEqual(["latest"]);
});

test("timers survive pruning with their whole events, and leave nothing in the log to look at again", async () => {
  const db = await database(DUE);
  const [one, other] = [timed(), timed({ name: "other" })];
  const options = { ...db.config, handlers: [one.handler, other.handler], retentionDays: 0 };
  await runOnce(options);
  await db.sql(`begin; set local rowcall.origin = 'app'; set local rowcall.context = '{"user": 7}';
    insert into t values (1, ${LATER}, 'a'); update t set v = 'b "quoted"'; commit`);
  const [logged] = await db.sql("select id, at from rowcall.event where op = 'u'");
  await runOnce(options);
  expect(await db.value("select count(*)::int from rowcall.event")).toBe(0);

  await db.sql("select rowcall.bring_forward(null)");
  await runOnce(options);
  const whole = { ...logged, row: { v: 'b "quoted"' }, old: { v: "a" }, origin: "app", context: { user: 7 } };
  expect([one.events, other.events]).toMatchObject([[whole], [whole]]);
  expect(await db.sql("select from rowcall.event union all select from rowcall.waited")).toEqual([]);
});

test.each([
  ["throws", () => JSON.parse("{"), /JSON/],
  ["gives undefined", () => undefined, /"at" returned undefined/],
  ["gives a string", () => "tomorrow", /a value of type string/],
  ["gives an invalid date", () => new Date("?"), /an invalid time/],
  ["is async", () => Promise.reject(new Error("late")), /a promise/],
])(
  "if `at` %s, the event is a dead letter, whose retry sets the timer unless the row has changed",
  async (_, bad, message) => {
    const db = await database(DUE);
    let broken = true;
    const { handler, values } = timed({ at: ({ row }) => (broken && row.v === "bad" ? bad() : row.due) });
    const worker = await db.start(handler);
    await db.sql(
      `insert into t select n, ${LATER}, 'good' from generate_series(1, 3) n; update t set v = 'bad' where id < 3`,
    );
    await worker.idle();
    const errors = [{ code: "invalid_time", message: expect.stringMatching(message) }];
    expect(await listDeadLetters(db.config)).toMatchObject([{ errors }, { errors }]);
    expect(await db.status()).toMatchObject({ scheduled: 1 });

    await db.sql("update t set v = 'called off', due = null where id = 2");
    await worker.idle();
    broken = false;
    await retryDeadLetters({ ...db.config, all: true });
    await worker.idle();
    expect([values(), await db.status()]).toMatchObject([[], { scheduled: 2, dead: 0, pending: 0 }]);
    await ring(db, worker);
    expect(values().sort()).toEqual(["bad", "good"]);
  },
);

test("times at the ends of a Date's range harm nothing", async () => {
  const db = await database(DUE);
  const { handler, values } = timed({ at: ({ row }) => Number(row.v) });
  const worker = await db.start(handler);
  await db.sql("insert into t (id, v) values (1, '8.64e15'), (2, '-8.64e15'), (3, '0.5')");
  await worker.idle();
  expect([values().sort(), await db.status()]).toMatchObject([
    ["-8.64e15", "0.5"],
    { scheduled: 1, dead: 0 },
  ]);
});

test("what cannot have timers is refused, and so is taking `at` from a handler that has some", async () => {
  const db = await database(`${DUE}; create table keyless (due timestamptz)`);
  const start = (options) => runOnce({ ...db.config, handlers: [timed(options).handler] });
  await expect(start({ table: "public.keyless" })).rejects.toThrow(/primary key/);
  await expect(start({ on: ["delete"] })).rejects.toThrow(/only an insert or an update/);
  await expect(start({ debounce: { ms: 5 } })).rejects.toThrow(/either "at" or "debounce"/);
  await start();
  await db.sql(`insert into t values (1, ${LATER})`);
  await start();
  await expect(start({ at: undefined })).rejects.toMatchObject({ code: "timers_pending" });
  await expect(uninstall(db.config)).rejects.toThrow("1 scheduled");
  await expect(removeHandler("h", db.config)).rejects.toThrow("scheduled");
  expect(await db.status()).toMatchObject({ scheduled: 1 });
});
