import { AsyncLocalStorage } from "node:async_hooks";
import { once } from "node:events";
import { createServer } from "node:http";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { defineHandler, install, PermanentError, runOnce } from "../../src/index.ts";
import { database, gate, recorder, until } from "../support/database.ts";
import { filesIn, handlerFile, launch, project, ROOT, withPackages } from "../support/project.ts";

const never = () => new Promise(() => {});
const broken = () => {
  throw new Error("the hook is broken");
};

async function run(db, handler, hooks, change = "insert into t values (1)", more = {}) {
  const config = { ...db.config, handlers: [handler], hooks, ...more };
  await install(config);
  await db.sql(change);
  await runOnce(config);
}

test("a mistyped hook is refused", async () => {
  await expect(runOnce({ hooks: { onFailed() {} } })).rejects.toThrow(/hooks\.onFailed.*onFailure/);
  await expect(runOnce({ hooks: { around: true } })).rejects.toThrow(/"hooks.around" must be a function/);
});

test("around wraps a call, and its async context and its transaction reach the handler", async () => {
  const db = await database();
  const [storage, seen] = [new AsyncLocalStorage(), []];
  const handler = defineHandler({
    name: "h",
    table: "public.t",
    transaction: true,
    async handleBatch(_, ctx) {
      const { rows } = await ctx.db.query("select current_setting('app.who') as who");
      seen.push(storage.getStore(), rows[0].who);
    },
  });
  const around = async ({ handler, events, ctx }, next) => {
    await ctx.db.query("set local app.who = 'hook'");
    await storage.run(`${handler} ${events.length}`, next);
    seen.push("after");
  };
  await run(db, handler, { around }, "insert into t values (1), (2)");
  expect(seen).toEqual(["h 2", "hook", "after"]);
});

test.each([
  ["throws", broken],
  ["rejects", async () => broken()],
  ["never calls next", () => {}],
  ["calls next too late", (_, next) => new Promise((resolve) => setTimeout(resolve, 2100)).then(next)],
  ["calls next twice", (_, next) => next().then(next, next)],
  ["does not wait for next", (_, next) => void next()],
  ["swallows the error", (_, next) => next().catch(() => {})],
  ["throws after next", (_, next) => next().finally(broken)],
  ["hangs after next", (_, next) => next().finally(never)],
])("an around that %s loses nothing and doubles nothing", async (_, around) => {
  const db = await database("create table t (id int primary key); create table effects (attempt int)");
  const attempts = [];
  const { handler } = recorder({
    transaction: true,
    timeoutMs: 1500,
    retry: { backoffMs: 0 },
    async handle({ attempt }, ctx) {
      attempts.push(attempt);
      await ctx.db.query("insert into public.effects values ($1)", [attempt]);
      if (attempt === 1) throw new Error("the handler failed");
    },
  });
  await run(db, handler, { around, onFailure: broken });
  expect([attempts, await db.column("select * from effects")]).toEqual([[1, 2], [2]]);
  expect(await db.column("select message from rowcall.failure")).toEqual(["the handler failed"]);
  expect(db.logged(/"onFailure" hook threw/)).toHaveLength(1);
});

test("onFailure hears of each attempt once it is saved, and next rejects at a timeout", async () => {
  const db = await database();
  const [heard, ended] = [[], []];
  const { handler } = recorder({ timeoutMs: 20, retry: { attempts: 2, backoffMs: 0 }, handle: never });
  await run(db, handler, {
    around: (_, next) => next().catch(({ code }) => ended.push(code)),
    async onFailure({ handler, event, error, attempt, dead }) {
      const saved = await db.value("select count(*)::int from rowcall.failure where attempt = $1", [attempt]);
      // runOnce waits for this.
      await db.sql("select pg_sleep(0.3)");
      heard[attempt - 1] = [handler, event.row.id, error.code, dead, saved];
    },
  });
  expect(ended).toEqual(["timeout", "timeout"]);
  expect(heard).toEqual([
    ["h", 1, "timeout", false, 1],
    ["h", 1, "timeout", true, 1],
  ]);
});

test.each([
  ["invalid_time", { at: () => "soon" }],
  ["loop", { handle: ({ row }, { db }) => db.query("insert into public.t values ($1)", [row.id + 1]) }],
])("onFailure hears of an event that is refused as %s", async (code, options) => {
  const db = await database();
  const heard = [];
  const hooks = { onFailure: (failure) => heard.push(failure) };
  await run(db, recorder(options).handler, hooks, undefined, { maxDepth: 2 });
  expect(heard).toMatchObject([{ error: { code }, dead: true, event: { op: "insert", row: {} } }]);
});

test("onFailure does not call an event dead whose job another worker has taken", async () => {
  const db = await database();
  const [heard, taken] = [[], gate()];
  const { handler } = recorder({
    handle: () => taken.opened.then(() => Promise.reject(new PermanentError("no"))),
  });
  await db.start(handler, { hooks: { onFailure: ({ dead }) => heard.push(dead) } });
  await db.sql("insert into t values (1)");
  await until(() => db.value("select count(locked_by) = 1 from rowcall_jobs.jobs"));
  await db.sql("update rowcall.job set claim = claim + 1");
  taken.open();
  await until(() => heard.length > 0);
  expect(heard[0]).toBe(false);
});

test("a worker stops although onFailure hangs", async () => {
  const db = await database();
  await run(db, recorder({ retry: { attempts: 1 }, handle: broken }).handler, { onFailure: never });
  expect([(await db.status()).dead, db.logged(/hooks that have not ended/).length]).toEqual([1, 1]);
});

const RECIPES = filesIn("docs/hooks.md");

test("the Sentry recipe reports an event's first failure and its death", async () => {
  const db = await database();
  const reports = [];
  const server = createServer(async (request, response) => {
    const lines = Buffer.concat(await request.toArray())
      .toString()
      .trim()
      .split("\n");
    reports.push(...lines.map((line) => JSON.parse(line)).filter(({ exception }) => exception));
    response.end("{}");
  }).listen(0, "127.0.0.1");
  await once(server, "listening");
  onTestFinished(() => server.close());
  const files = {
    "rowcall.config.ts": RECIPES["sentry/rowcall.config.ts"],
    "handlers/h.ts": handlerFile(
      `table: "public.t", retry: { attempts: 3, backoffMs: 0 }, handle() { throw new Error("no luck"); }`,
    ),
  };
  const env = { DATABASE_URL: db.url, SENTRY_DSN: `http://key@127.0.0.1:${server.address().port}/1` };
  const worker = await withPackages(project(files, env)).worker();
  await db.sql("insert into t values (1, 'a secret')");
  await worker.says(/dead letter/);
  expect(await worker.stop()).toMatchObject({ code: 0 });
  const exception = { values: [{ value: "no luck" }] };
  expect(reports.sort((a, b) => a.extra.attempt - b.extra.attempt)).toMatchObject([
    { level: "warning", exception, tags: { handler: "h", dead: false }, extra: { attempt: 1 } },
    { level: "error", exception, tags: { handler: "h", dead: true }, extra: { attempt: 3 } },
  ]);
  expect(JSON.stringify(reports)).not.toContain("a secret");
});

test("the OpenTelemetry recipe links each call's span to the writer's", async () => {
  const db = await database();
  const main = `import { trace } from "@opentelemetry/api";
    import { InMemorySpanExporter, NodeTracerProvider, SimpleSpanProcessor } from "@opentelemetry/sdk-trace-node";
    import pg from "pg";
    import { defineHandler, install, runOnce } from "rowcall";
    import recipe from "./otel/rowcall.config.ts";
    import { passTrace } from "./otel/write.ts";

    const exporter = new InMemorySpanExporter();
    new NodeTracerProvider({ spanProcessors: [new SimpleSpanProcessor(exporter)] }).register();
    const tracer = trace.getTracer("app");
    const handler = defineHandler({ name: "h", table: "public.t", order: "table", retry: { backoffMs: 0 },
      async handle({ row, attempt }, { db }) {
        await db.query("select");
        if (row.id === 1 && attempt === 1) throw new Error("no luck");
        tracer.startSpan("inner").end();
      } });
    const config = { ...recipe, handlers: [handler] };
    await install(config);
    const client = new pg.Client(process.env.DATABASE_URL);
    await client.connect();
    await tracer.startActiveSpan("request", async (span) => {
      await client.query("begin");
      await passTrace(client);
      await client.query("insert into public.t values (1); commit");
      span.end();
    });
    await client.query("insert into public.t values (2)");
    await client.end();
    await runOnce(config);
    console.log("SPANS", JSON.stringify(exporter.getFinishedSpans().map((span) => ({
      name: span.name, id: span.spanContext().spanId, parent: span.parentSpanContext?.spanId,
      links: span.links.map(({ context }) => context.spanId), status: span.status.code }))));`;
  const app = withPackages(project({ ...RECIPES, "main.ts": main, "package.json": '{ "type": "module" }' }));
  const { output } = await launch(join(ROOT, "node_modules/.bin/tsx"), ["main.ts"], {
    cwd: app.dir,
    env: { DATABASE_URL: db.url },
  }).exited;
  const spans = JSON.parse(/SPANS (.*)/.exec(output)[1]);
  expect(spans).toMatchObject([
    { name: "request" },
    { name: "process h", links: [spans[0].id], status: 2 },
    { name: "inner", parent: spans[3].id },
    { name: "process h", links: [spans[0].id], status: 0 },
    { name: "inner", parent: spans[5].id },
    { name: "process h", links: [] },
  ]);
});
