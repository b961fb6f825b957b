import { afterAll, expect, test } from "vitest";
import { defineHandler } from "../src/index.ts";
import { startTestApp } from "../src/testing/index.ts";
import { ALL_OPS, recorder } from "./support/database.ts";

const copy = defineHandler({
  name: "copy",
  table: "t",
  on: ALL_OPS,
  transaction: true,
  when: ({ row }) => row.id !== 0,
  async handle({ row, attempt }, { db }) {
    await db.query("insert into copies values ($1)", [row.id]);
    if (row.id === 13 && attempt === 1) throw new Error("unlucky");
  },
});
const [beside, downstream] = [
  recorder({ name: "beside", on: ["update"] }),
  recorder({ name: "downstream", table: "copies" }),
];
const app = await startTestApp({
  databaseUrl: "postgres://never-used.invalid/production",
  handlers: [copy, beside.handler, downstream.handler],
  schema:
    "create table t (id int primary key, big bigint, at timestamptz, tags text[], doc jsonb); create table copies (id int)",
});
afterAll(app.close);

test("a change waits for the handlers, and for those that they set off", async () => {
  expect(await app.change("insert into t values ($1) returning id", [1])).toEqual([{ id: 1 }]);
  expect(downstream.ids()).toEqual([1]);
});

test("a made-up event reaches one handler by the real path, and leaves the table alone", async () => {
  const row = { id: 2, big: 5, at: new Date(0), tags: ["a b"], doc: [{ x: 1 }] };
  expect(await app.run("beside", { row, old: { big: 4 } })).toBe("handled");
  expect(beside.events).toMatchObject([
    { op: "update", row: { ...row, big: "5" }, old: { big: "4" }, changed: ["big"] },
  ]);
  expect([await app.run("beside", { row }), await app.run("copy", { row: { id: 0 } })]).toEqual([
    "skipped",
    "skipped",
  ]);
  expect(await app.query("select id from t union all select id from copies")).toEqual([{ id: 1 }, { id: 1 }]);
  await expect(app.run("copy", { row: { tag: 1 } })).rejects.toThrow("Did you mean tags?");
});

test("a failure is thrown from the wait, and its retry can be brought forward", async () => {
  await expect(app.change("insert into t values (13)")).rejects.toThrow(/copy failed: Error: unlucky/);
  await app.fastForward();
  expect(downstream.ids()).toEqual([1, 13]);
  expect(await app.failures()).toMatchObject([{ handler: "copy", attempt: 1, message: "unlucky" }]);
});
