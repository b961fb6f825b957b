import { drizzle } from "drizzle-orm/node-postgres";
import { integer, pgSchema } from "drizzle-orm/pg-core";
import { expect, test } from "vitest";
import {
  defineHandler,
  discardDeadLetters,
  listDeadLetters,
  PermanentError,
  renameHandler,
  replay,
  retryDeadLetters,
} from "../../src/index.ts";
import { database, gate, recorder, T, until } from "../support/database.ts";
import { project } from "../support/project.ts";

const AT_ONCE = { backoffMs: 0 };

async function runOne(options, schema = T) {
  const db = await database(schema);
  const recorded = recorder({ retry: AT_ONCE, ...options });
  const worker = await db.start(recorded.handler);
  await db.sql("insert into t values (1)");
  await worker.idle();
  return { db, worker, ...recorded };
}

test.each([false, true])(
  "a retry gets a finished step's result, and does not run it (transaction: %s)",
  async (transaction) => {
    const [ran, got] = [[], []];
    const odd = { at: new Date(0), text: "\0 \ud800 ü 😀 \\u0000", gone: undefined };
    const { db } = await runOne({
      transaction,
      async handle({ attempt }, { step }) {
        got.push(await step("ü\0", () => ran.push("a") && odd));
        got.push(
          await Promise.all([step("nothing", async () => void ran.push("b")), step("null", () => null)]),
        );
        await step("flaky", () => {
          ran.push("c");
          if (attempt === 1) throw new Error("once");
        });
      },
    });
    const results = [{ at: "1970-01-01T00:00:00.000Z", text: odd.text }, [undefined, null]];
    expect([ran, got]).toStrictEqual([
      ["a", "b", "c", "c"],
      [...results, ...results],
    ]);
    expect(await db.sql("select from rowcall.step")).toEqual([]);
  },
);

test("nor does the worker that takes over after a crash", async () => {
  const db = await database(`${T}; create table ran (step text)`);
  const app = project(
    {
      "handlers/h.ts": `export default { table: "public.t", async handle({ attempt }, { db, step }) {
        const run = (name) => step(name, async () => void (await db.query("insert into public.ran values ($1)", [name])));
        await run("first");
        if (attempt === 1) process.kill(process.pid, "SIGKILL");
        await run("second");
      } }`,
    },
    { DATABASE_URL: db.url },
  );
  const first = await app.worker();
  await db.sql("insert into t values (1)");
  await first.exited;
  await app.worker();
  await expect.poll(() => db.column("select step from ran")).toEqual(["first", "second"]);
});

test("a step that writes in the handler's transaction is undone with it, and so runs again", async () => {
  const ran = [];
  const { db } = await runOne(
    {
      transaction: true,
      async handle({ attempt }, { db, step }) {
        await step("reads and sends", async () => ran.push((await db.query("select 'sent' as v")).rows[0].v));
        await Promise.all([
          step("outer", () =>
            step("writes", async () => void (await db.query("insert into public.copy values (1)"))),
          ),
          step("beside it", () => ran.push("beside")),
        ]);
        if (attempt === 1) throw new Error("once");
      },
    },
    `${T}; create table copy (id int)`,
  );
  expect([ran, await db.column("select id from copy")]).toEqual([["sent", "beside"], [1]]);
});

test("so does a step that returns a query builder, which sends nothing until it is awaited", async () => {
  const copy = pgSchema("app").table("copy", { id: integer("id") });
  const { db } = await runOne(
    {
      transaction: true,
      async handle({ attempt }, { db, step }) {
        await step("writes", () => drizzle({ client: db }).insert(copy).values({ id: 1 }).returning());
        if (attempt === 1) throw new Error("once");
      },
    },
    `${T}; create schema app; create table app.copy (id int)`,
  );
  expect(await db.column("select id from app.copy")).toEqual([1]);
});

test("a retried dead letter keeps its steps, and a replay runs them again", async () => {
  const state = { runs: 0, broken: true };
  const { db, worker } = await runOne({
    async handle(_, { step }) {
      await step("count", () => ++state.runs);
      if (state.broken) throw new PermanentError("broken");
    },
  });
  const runsAfter = (command) => command.then(worker.idle).then(() => state.runs);
  const again = () => replay("h", { ...db.config, since: new Date(0) });
  expect(await runsAfter(retryDeadLetters({ ...db.config, all: true }))).toBe(1);
  await discardDeadLetters({ ...db.config, all: true });
  state.broken = false;
  expect([await runsAfter(again()), await runsAfter(again())]).toEqual([2, 3]);
});

test("a handler that adopts a renamed one's events gets their steps", async () => {
  let runs = 0;
  const counted = (_, { step }) => step("count", () => ++runs);
  const { db, worker } = await runOne({
    retry: { backoffMs: 3_600_000 },
    handle: (...given) => counted(...given).then(() => Promise.reject(new Error("later"))),
  });
  await worker.stop();
  const heir = recorder({ name: "heir", handle: counted });
  const next = await db.start(heir.handler);
  await renameHandler("h", "heir", db.config);
  await next.idle();
  expect([runs, heir.ids()]).toEqual([1, [1]]);
});

test("a step that ends after its call has timed out still counts, and the next one does not begin", async () => {
  const { opened, open } = gate();
  const [ran, errors] = [[], []];
  const { db, worker, events } = await runOne({
    timeoutMs: 1000,
    retry: { backoffMs: 3_600_000 },
    async handle({ attempt }, { step }) {
      await step("slow", () => ran.push("slow") && opened);
      await step("next", () => ran.push(`next ${attempt}`)).catch((error) =>
        Promise.reject(errors.push(error.code)),
      );
    },
  });
  open();
  await until(() => errors.length > 0);
  await db.sql("select rowcall.bring_forward(null)");
  await worker.idle();
  expect([ran, errors, events.length]).toEqual([["slow", "next 2"], ["handler_ended"], 1]);
});

test.each([
  [(step) => step("a", () => 1).then(() => step("a", () => 2)), /Two steps are named "a"/],
  [(step) => step("big", () => 1n), /"big" has run, but its result is not JSON/],
  [(step) => step(() => 1), /takes a name/],
])("a mistake with a step is a dead letter at once (%#)", async (use, message) => {
  const { db } = await runOne({ handle: (_, { step }) => use(step) });
  expect(await listDeadLetters(db.config)).toMatchObject([
    { errors: [{ code: "invalid_step", message: expect.stringMatching(message) }] },
  ]);
});

test("a batch has no steps", async () => {
  const db = await database();
  await db.start(
    defineHandler({ name: "h", table: "public.t", handleBatch: (_, { step }) => step("a", () => 1) }),
  );
  await db.sql("insert into t values (1)");
  await expect
    .poll(async () => (await listDeadLetters(db.config))[0]?.errors[0].message)
    .toMatch(/needs "handle"/);
});
