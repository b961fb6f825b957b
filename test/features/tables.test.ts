import { once } from "node:events";
import { createServer } from "node:http";
import { expect, onTestFinished, test } from "vitest";
import { webhook } from "../../handlers/index.ts";
import { retryWaitingEvents } from "../../src/cli/dev/retry.ts";
import {
  backfill,
  defineHandler,
  discardDeadLetters,
  install,
  listDeadLetters,
  mutate,
  PermanentError,
  pause,
  removeHandler,
  renameHandler,
  replay,
  resume,
  retryDeadLetters,
  runOnce,
  status,
} from "../../src/index.ts";
import { launch } from "../../src/start/worker.ts";
import { startTestApp } from "../../src/testing/index.ts";
import { configOf, findings, problem, QUICK } from "../databases/common.ts";
import { database, gate, recorder, until } from "../support/database.ts";
import { handlerFile, project } from "../support/project.ts";
import { stripeAccount, syncing } from "../support/sources.ts";

const AB = `create table a (id int primary key, v text, x int); create table b (id int primary key, v text, y int);
  create table c (id int primary key, v text)`;
const BOTH = "public.a, public.b";
const on = (table, options) => recorder({ table, ...options });
const both = (options) => on(["a", "b"], options);
const seen = ({ events }) =>
  events.map(({ table, row }) => `${table.replace("public.", "")}${row.id}`).sort();
const add = (db, id, tables = ["a", "b"]) =>
  db.sql(tables.map((table) => `insert into ${table} values (${id})`).join(";"));
const captured = (db) =>
  db.column("select distinct event_object_table::text from information_schema.triggers order by 1");
const failing = { handle: () => Promise.reject(new PermanentError("no")) };

test("a handler gets the events of each of its tables, and is one handler in the status and the log", async () => {
  const db = await database(AB);
  const h = on(["b", "a"]);
  expect((await install(configOf(db, h))).handlers).toEqual([{ name: "h", table: "public.b, public.a" }]);
  await add(db, 1);
  await add(db, 2, ["b", "c"]);
  expect((await status(db.config)).handlers).toMatchObject([{ name: "h", table: BOTH, pending: 3 }]);
  expect(await db.sql(`select "table", pending::int from rowcall.status`)).toEqual([
    { table: BOTH, pending: 3 },
  ]);
  await (await db.start(h.handler, { install: false })).idle();
  expect(seen(h)).toEqual(["a1", "b1", "b2"]);
  expect(await db.status()).toMatchObject({ pending: 0, workers: 1 });
  expect(db.logged(/Watching/).map(({ msg }) => msg)).toEqual(["Watching public.b, public.a for insert."]);
  expect(await findings(db, h)).toEqual([]);
  expect((await install(configOf(db, both()))).sql).toBe("");
});

test("a list of one is the plain name, whose fingerprint is the released one", async () => {
  const db = await database(AB);
  await install(configOf(db, on("a")));
  expect((await install(configOf(db, on(["public.a"])))).sql).toBe("");
  const released = `left(encode(sha256('["public.a",["insert"],null,"row",false]'), 'hex'), 16)`;
  expect(await db.value(`select fingerprint = ${released} from rowcall.handler`)).toBe(true);
});

test.each([
  [{ table: [] }, /"table" must be a table name.* or a list of one or more, but it is \[\]/],
  [{ table: ["a", 1] }, /"table" must be/],
  [{ table: ["a", "b", "public.a"] }, /names public.a twice, as a and as public.a/],
  [{ table: ["a", "bb"] }, /table "bb" does not exist/],
  [{ order: { by: ["x"] } }, /"order" names the column "x", which public.b does not have/],
  [{ on: ["update"], columns: ["x"] }, /public.b has none of the "columns"/],
  [{ on: ["update"], columns: ["v", "zzz"] }, /"zzz", which none of its tables has/],
])("%j is refused", async (options, message) => {
  const db = await database(AB);
  await expect(install(configOf(db, both(options)))).rejects.toThrow(message);
});

test("each table's updates count by those of the columns that it has", async () => {
  const db = await database(`${AB}; insert into a values (1), (2); insert into b values (1), (2)`);
  const h = both({ on: ["update"], columns: ["x", "y"] });
  await install(configOf(db, h));
  await db.sql(`update a set v = 'no' where id = 1; update b set v = 'no' where id = 1;
    update a set x = 1 where id = 2; update b set y = 1 where id = 2`);
  await runOnce(configOf(db, h));
  expect(seen(h)).toEqual(["a2", "b2"]);
});

test("concurrency is for the handler as a whole, and waiting for a turn is no timeout", async () => {
  const db = await database(AB);
  let [running, most] = [0, 0];
  const h = on(["a", "b", "c"], {
    concurrency: 2,
    timeoutMs: 500,
    retry: { attempts: 1 },
    async handle(_, ctx) {
      most = Math.max(most, ++running);
      await ctx.db.query("select pg_sleep(0.25)");
      running--;
    },
  });
  await install(configOf(db, h));
  for (const id of [1, 2, 3]) await add(db, id, ["a", "b", "c"]);
  await runOnce(configOf(db, h));
  expect([most, h.events.length, (await db.status()).dead]).toEqual([2, 9, 0]);
});

test("the rate limit is for the handler as a whole", async () => {
  const db = await database(AB);
  const times = [];
  const h = both({ rateLimit: { limit: 10 }, handle: () => times.push(performance.now()) });
  await install(configOf(db, h));
  for (const id of [1, 2, 3, 4, 5]) await add(db, id);
  await runOnce(configOf(db, h));
  expect(times[9] - times[0]).toBeGreaterThan(750);
});

test("a table that is added starts paused with the rest, and the first keeps its events", async () => {
  const db = await database(AB);
  await install(configOf(db, on("a")));
  await pause("h", db.config);
  await add(db, 1);
  const h = both();
  const worker = await db.start(h.handler);
  await add(db, 2);
  await worker.idle();
  expect(seen(h)).toEqual([]);
  await resume("h", db.config);
  await worker.idle();
  expect(seen(h)).toEqual(["a1", "a2", "b2"]);
  await pause("h", db.config);
  await add(db, 3);
  await worker.idle();
  expect(await db.status()).toMatchObject({ paused: true, pending: 2 });
});

test("a backfill sends every table or none, and resumes without the tables that are done", async () => {
  const db = await database(`${AB}; insert into a values (1), (2); insert into b values (1), (2), (3)`);
  const h = both();
  await install(configOf(db, h));
  await expect(backfill("h", { ...db.config, where: "x is null" })).rejects.toThrow(/public.b.*--table/);
  expect((await db.status()).backfill).toBe(null);

  const some = { ...db.config, where: "id > 2" };
  expect(await backfill("h", some)).toEqual({ events: 1, resumed: false });
  await db.sql("insert into a values (3)");
  expect(await backfill("h", some)).toEqual({ events: 1, resumed: true });
  expect(await backfill("h", { ...db.config, restart: true })).toEqual({ events: 6, resumed: false });
  await runOnce(configOf(db, h));
  expect(seen(h)).toEqual(["a1", "a2", "a3", "a3", "b1", "b2", "b3"]);
  expect((await db.status()).backfill).toEqual({ total: 6, sent: 6, finished: true, error: null });

  await backfill("h", { ...db.config, table: "a", where: "x is null" });
  expect((await db.status()).backfill).toMatchObject({ total: 3, sent: 0, finished: false });
});

test("dead letters and replays go by the handler's name", async () => {
  const db = await database(AB);
  const h = both();
  await install(configOf(db, h));
  await add(db, 1);
  await runOnce(configOf(db, both(failing)));
  const byName = { ...db.config, handler: "h" };
  expect((await listDeadLetters(byName)).map(({ event }) => event.table).sort()).toEqual([
    "public.a",
    "public.b",
  ]);
  expect(await retryDeadLetters(byName)).toBe(2);
  await runOnce(configOf(db, h));
  expect(await replay("h", { ...db.config, since: new Date(0) })).toEqual({ events: 2 });
  await runOnce(configOf(db, h));
  expect(seen(h)).toEqual(["a1", "a1", "b1", "b1"]);
});

test.each([["before"], ["after"]])(
  "a rename %s the new name is installed passes on every table's events",
  async (when) => {
    const db = await database(AB);
    const g = both({ name: "g" });
    await install(configOf(db, both(), on("a", { name: "narrow" })));
    await add(db, 1);
    await expect(renameHandler("h", "narrow", db.config)).rejects.toThrow("that h has from public.b");
    await removeHandler("narrow", { ...db.config, force: true });
    if (when === "after") await install(configOf(db, g));
    await renameHandler("h", "g", db.config);
    await runOnce(configOf(db, g));
    expect(seen(g)).toEqual(["a1", "b1"]);

    await add(db, 2, ["b"]);
    await expect(removeHandler("g", db.config)).rejects.toMatchObject({ code: "events_pending" });
    await removeHandler("g", { ...db.config, force: true });
    expect([await captured(db), (await status(db.config)).handlers]).toEqual([[], []]);
  },
);

test("a rename does not lose timers to a name that is installed already", async () => {
  const db = await database(AB);
  const at = () => new Date("2099-01-01");
  await install(configOf(db, both({ at })));
  await add(db, 1);
  await runOnce(configOf(db, both({ at }), both({ at, name: "g" })));
  await expect(renameHandler("h", "g", db.config)).rejects.toThrow("rowcall handler remove g --force");
  await removeHandler("g", { ...db.config, force: true });
  await renameHandler("h", "g", db.config);
  expect(await db.status("g")).toMatchObject({ scheduled: 2 });
});

test("a table that is taken out with nothing unfinished is forgotten at once", async () => {
  const db = await database(AB);
  await install(configOf(db, both()));
  await add(db, 1, ["a"]);
  const h = on(["a", "c"]);
  await runOnce(configOf(db, h));
  expect([seen(h), await captured(db), await findings(db, h)]).toEqual([["a1"], ["a", "c"], []]);
  expect(await db.status()).toMatchObject({ table: "public.a, public.c" });
});

test.each([
  ["a pending event", {}, false, { pending: 1 }],
  ["a dead letter", failing, true, { dead: 1 }],
  ["a timer", { at: () => new Date("2099-01-01") }, true, { scheduled: 1 }],
])(
  "a table that is taken out with %s keeps it, says so, and is no longer captured",
  async (_, options, runs, left) => {
    const db = await database(AB);
    await install(configOf(db, both(options)));
    await add(db, 1, ["b"]);
    if (runs) await runOnce(configOf(db, both(options)));
    const h = on("a", options);
    await runOnce(configOf(db, h));
    const advice = "rowcall handler remove h --table public.b --force";
    expect(db.logged(new RegExp(advice))).toHaveLength(1);
    expect(await captured(db)).toEqual(["a"]);
    expect(await db.status()).toMatchObject({ table: BOTH, ...left });
    const found = await findings(db, h);
    expect(found).toContainEqual(problem("table_left_out", expect.stringContaining(advice)));
    expect(found.filter(({ code }) => ["gap", "install_needed"].includes(code))).toEqual([]);

    await db.start(h.handler);
    const cli = project({}, { DATABASE_URL: db.url });
    expect(await cli.run("handler remove h --table b")).toMatchObject({ code: 1 });
    expect(await cli.run("handler remove h --table b --force")).toMatchObject({ code: 0 });
    expect([(await db.status()).table, await findings(db, h)]).toEqual(["public.a", []]);
  },
);

test("a table that is put back has its events still, and one whose dead letters are resolved goes", async () => {
  const db = await database(AB);
  await install(configOf(db, both()));
  await add(db, 1, ["b"]);
  await install(configOf(db, on("a")));
  await install(configOf(db, both()));
  await add(db, 2, ["b"]);
  await runOnce(configOf(db, both(failing)));
  expect([(await db.status()).dead, db.logged(/gap/)]).toEqual([2, []]);

  await install(configOf(db, on("a")));
  expect(await discardDeadLetters({ ...db.config, handler: "h" })).toBe(2);
  await install(configOf(db, on("a")));
  expect(await db.value("select count(*)::int from rowcall.handler")).toBe(1);
});

test("in a rolling deploy, old workers finish a table that is taken out, and then it is let go", async () => {
  const db = await database(AB);
  const { opened, open } = gate();
  const [old, newer] = [both({ on: ["insert", "delete"], handle: () => opened }), on("a")];
  // Another handler keeps the table in the log, which must not keep it in this one.
  await install(configOf(db, on("b", { name: "other", on: ["insert"] })));
  const oldWorker = await db.start(old.handler, QUICK);
  await add(db, 1, ["b"]);
  await db.start(newer.handler, QUICK);
  await add(db, 2);
  open();
  await expect.poll(() => [seen(old), seen(newer)]).toEqual([["b1", "b2"], ["a2"]]);
  await oldWorker.stop();
  await add(db, 3);
  await until(
    async () => (await db.value("select count(*)::int from rowcall.handler where name = 'h'")) === 1,
  );
  expect(db.logged(/no longer among/)).toEqual([]);
  const ops =
    "select event_manipulation::text from information_schema.triggers where event_object_table = 'b'";
  expect(await db.column(ops)).toEqual(["INSERT"]);
});

test.each([[true], [false]])(
  "old code that starts (install: %s) after its table has gone leaves the newer list alone",
  async (install) => {
    const db = await database(AB);
    await runOnce(configOf(db, both()));
    const newer = on("c");
    await db.start(newer.handler, QUICK);
    expect(await captured(db)).toEqual(["c"]);
    await db.start(both().handler, { ...QUICK, install });
    await add(db, 1, ["c"]);
    await expect.poll(() => seen(newer)).toEqual(["c1"]);
    expect(await db.status()).toMatchObject({ table: "public.c", workers: 1 });
  },
);

test.each([["was running"], ["starts"]])(
  "an old worker that %s stands in, and keeps the table that the newer code added",
  async (when) => {
    const db = await database(AB);
    const [old, newer] = [on("a"), both()];
    await install(configOf(db, old));
    if (when === "was running") await db.start(old.handler, QUICK);
    const files = {
      "handlers/h.ts": handlerFile(`table: ["a", "b"], handle() {}`),
      "rowcall.config.ts": `export default ${JSON.stringify(QUICK)};`,
    };
    await (await project(files, { DATABASE_URL: db.url }).worker()).stop("SIGKILL");
    if (when === "starts") await db.start(old.handler, QUICK);
    await add(db, 1);
    await expect.poll(() => seen(old)).toEqual(["a1"]);
    await db.start(on("a").handler, QUICK);
    await add(db, 2, ["b"]);
    await expect.poll(() => db.status()).toMatchObject({ table: BOTH, setAside: 2, workers: 2 });
    await db.start(newer.handler, QUICK);
    await expect.poll(() => seen(newer)).toEqual(["b1", "b2"]);
  },
);

test("an old worker that cannot stand in for timers still keeps the newer code's table", async () => {
  const db = await database(AB);
  await install(configOf(db, on("a")));
  await install(configOf(db, both({ debounce: { ms: 1 } })));
  await db.start(on("a").handler, QUICK);
  await db.start(on("a").handler, QUICK);
  expect(await captured(db)).toEqual(["a", "b"]);
  await install(configOf(db, on("a")));
  expect(await captured(db)).toEqual(["a"]);
});

test("old code takes over all its tables again when the newer code is gone", async () => {
  const db = await database(AB);
  const old = both({ on: ["insert", "update"], columns: ["x", "y"] });
  await db.start(old.handler, QUICK);
  await (await db.start(on(["a", "b", "c"]).handler, QUICK)).stop();
  await add(db, 1, ["a", "b", "c"]);
  await expect.poll(() => seen(old)).toEqual(["a1", "b1"]);
  expect(await db.status()).toMatchObject({ setAside: 1 });
});

test("a worker that may not install refuses a list that has changed", async () => {
  const db = await database(AB);
  await install(configOf(db, both()));
  for (const table of ["a", ["a", "b", "c"]])
    await expect(db.start(on(table).handler, { install: false })).rejects.toMatchObject({
      code: "not_installed",
    });
});

test("a table of a list can be renamed behind a view, and keeps its events under either name", async () => {
  const db = await database(AB);
  const [old, newer] = [both(), on(["a", "d"])];
  await install(configOf(db, old));
  await add(db, 1, ["b"]);
  await db.sql("alter table b rename to d; create view b as select * from d");
  await runOnce(configOf(db, old));
  await add(db, 2, ["d"]);
  await runOnce(configOf(db, newer));
  await add(db, 3, ["d"]);
  await runOnce(configOf(db, old));
  expect([seen(old), seen(newer)]).toEqual([["b1", "b3"], ["d2"]]);
});

test("in the test kit, rows with one id in two tables have a timer and a burst each, and a made-up event names its table", async () => {
  const timed = both({ name: "timed", at: () => Date.now() + 60_000 });
  const burst = both({ name: "burst", debounce: { ms: 60_000 } });
  const effects = on("c", { name: "effects" });
  const copy = both({
    handle: ({ table }, { db }) =>
      db.query("insert into c values ($1) on conflict do nothing", [table.charCodeAt(7)]),
  });
  const app = await startTestApp({
    schema: AB,
    handlers: [timed, burst, effects, copy].map(({ handler }) => handler),
  });
  onTestFinished(() => app.close());
  await app.change("insert into a values (1); insert into b values (1); update b set v = 'last'");
  expect([seen(timed), seen(burst)]).toEqual([[], []]);
  await app.fastForward();
  expect([seen(timed), seen(burst)]).toEqual([
    ["a1", "b1"],
    ["a1", "b1"],
  ]);
  expect(effects.events.map(({ causedBy }) => causedBy)).toEqual(["h", "h"]);

  await expect(app.run("h", { row: { id: 5 } })).rejects.toThrow('Give the event a "table"');
  await expect(app.run("h", { table: "c" })).rejects.toThrow(`Name one of ${BOTH}`);
  expect(await app.run("h", { table: "b", row: { id: 5, y: 1 } })).toBe("handled");
  expect(seen(copy)).toContain("b5");
});

test("a webhook takes a list, and a batch has the events of one table", async () => {
  const db = await database(AB);
  const [types, batches] = [[], []];
  const server = createServer(async (request, response) => {
    types.push(JSON.parse(Buffer.concat(await request.toArray())).type);
    response.end();
  }).listen(0, "127.0.0.1");
  onTestFinished(() => server.close());
  await once(server, "listening");
  const table = ["a", "b"];
  const handlers = [
    webhook({
      name: "post",
      table,
      url: `http://127.0.0.1:${server.address().port}`,
      secret: "A".repeat(32),
    }),
    {
      ...defineHandler({ table, handleBatch: (events) => batches.push(events.map((event) => event.table)) }),
      name: "h",
    },
  ];
  await install({ ...db.config, handlers });
  await add(db, 1);
  await runOnce({ ...db.config, handlers });
  expect(types.sort()).toEqual(["public.a.insert", "public.b.insert"]);
  expect(batches.sort()).toEqual([["public.a"], ["public.b"]]);
});

test("a save in dev retries the waiting events of every table, and says so once", async () => {
  const db = await database(AB);
  const broken = both({ retry: () => 3_600_000, handle: () => Promise.reject(new Error("no")) });
  await install(configOf(db, broken));
  await add(db, 1);
  await runOnce(configOf(db, broken));
  const h = both();
  const core = await launch(configOf(db, h), "dev", true);
  onTestFinished(() => core.stop());
  await retryWaitingEvents(core);
  await expect.poll(() => seen(h)).toEqual(["a1", "b1"]);
  expect(db.logged(/^Retrying/).map(({ msg }) => msg)).toEqual(["Retrying 2 waiting events now."]);
});

test("a handler with a list can mutate once for an event, and be waited for on any of its tables", async () => {
  const rig = await syncing(
    await stripeAccount({ collections: ["customers", "prices"] }),
    "stripe.customers",
    AB,
  );
  const { db, source } = rig;
  const creating = both({
    retry: { backoffMs: 5 },
    async handle({ attempt }, ctx) {
      await mutate(source, ctx).create("customers", { name: "once" }, { waitFor: ["watching"] });
      if (attempt === 1) throw new Error("afterwards");
    },
  });
  const watching = on(["a", "stripe.customers"], { name: "watching" });
  await rig.start({ handlers: [creating.handler, watching.handler] });
  await add(db, 1, ["b"]);
  await expect.poll(() => seen(creating)).toEqual(["b1"]);
  expect(watching.events.map(({ row }) => row.name)).toEqual(["once"]);
  const keptWith = "select t.name from rowcall.mutation join rowcall.watched_table t on t.id = table_id";
  expect(await db.column(keptWith)).toEqual(["public.b"]);
  await expect(mutate(source, db.config).create("prices", {}, { waitFor: ["watching"] })).rejects.toThrow(
    "watches public.a, stripe.customers, not stripe.prices",
  );
});
