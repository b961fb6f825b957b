import { getEventListeners, once } from "node:events";
import { expect, test } from "vitest";
import { database, recorder, T, until } from "../support/database.ts";

test("an event names the handler whose write made it, on a retry too", async () => {
  const db = await database(`${T}; create table copy (id int primary key); create table last (id int)`);
  const copy =
    (into) =>
    ({ row }, { db }) =>
      db.query(`insert into public.${into} values ($1)`, [row.id]);
  const first = recorder({ name: "first", handle: copy("copy") });
  const second = recorder({ name: "second", table: "public.copy", transaction: true, handle: copy("last") });
  const third = recorder({
    name: "third",
    table: "public.last",
    retry: { backoffMs: 0 },
    handle: ({ attempt }) => attempt === 1 && Promise.reject(new Error("once")),
  });
  const worker = await db.start([first.handler, second.handler, third.handler]);
  await db.sql("insert into t values (1)");
  await worker.idle();
  await db.sql(
    "begin; set local rowcall.cause = 'x,99999999999999999999'; insert into last values (2); commit",
  );
  await worker.idle();
  expect([first, second, third].map(({ events }) => events.map(({ causedBy }) => causedBy))).toEqual([
    [null],
    ["first"],
    ["second", null],
  ]);
});

test("an event has its writer's context, and no context fails the write", async () => {
  const db = await database();
  const { handler, events } = recorder({ order: "table" });
  const worker = await db.start(handler);
  const writer = await db.connect();
  const given = [
    '{"user": 7, "name": "ü\\u0000"}',
    "{not json",
    "",
    JSON.stringify({ long: "x".repeat(8000) }),
  ];
  for (const [id, context] of given.entries()) {
    await writer.query("begin");
    await writer.query("select set_config('rowcall.context', $1, true)", [context]);
    await writer.query(`insert into t values (${id}); commit`);
  }
  await writer.query("insert into t values (9)");
  await worker.idle();
  expect(events.map(({ context }) => context)).toEqual([{ user: 7, name: "ü\0" }, null, null, null, null]);
});

test("a call learns that the worker is stopping, and may still finish", async () => {
  const db = await database(`${T}; create table done (id int)`);
  const signals = [];
  const { handler, ids } = recorder({
    async handle({ row }, { db, stopping, signal }) {
      signals.push(stopping);
      if (row.id === 1) return stopping.addEventListener("abort", () => {});
      expect(getEventListeners(stopping, "abort")).toEqual([]);
      await once(stopping, "abort");
      await db.query("insert into public.done select $1 where not $2", [row.id, signal.aborted]);
    },
  });
  const worker = await db.start(handler);
  await db.sql("insert into t values (1)");
  await worker.idle();
  await db.sql("insert into t values (2)");
  await until(() => signals.length === 2);
  expect(signals[1].aborted).toBe(false);
  await worker.stop();
  expect([ids(), await db.column("select id from done")]).toEqual([[1, 2], [2]]);
});

test("a call that gives up because the worker is stopping makes no dead letter, and the next worker runs it", async () => {
  const db = await database();
  let began = false;
  const { handler, ids } = recorder({
    retry: { attempts: 1 },
    async handle(_, ctx) {
      if (began) return;
      began = true;
      await once(ctx.stopping, "abort");
      throw new Error("stopping");
    },
  });
  const worker = await db.start(handler);
  await db.sql("insert into t values (1)");
  await until(() => began);
  await worker.stop();
  await (await db.start(handler)).idle();
  expect(ids()).toEqual([1]);
});
