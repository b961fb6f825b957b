import { afterAll, expect, test } from "vitest";
import { startTestApp } from "../../src/testing/index.ts";
import { recorder } from "../support/database.ts";
import { launch, ROOT } from "../support/project.ts";

const DAY = 86_400_000;
const timed = recorder({
  table: "t",
  at: ({ row }) => row.due,
  retry: { backoffMs: () => DAY },
  async handle({ row, attempt }, { db }) {
    if (row.v === "fails" && attempt < 3) throw new Error("not yet");
    if (row.v === "daily")
      await db.query("update t set due = now() + interval '24 hours' where id = $1", [row.id]);
  },
});
const app = await startTestApp({
  handlers: [timed.handler],
  schema: "create table t (id serial primary key, due timestamptz, v text)",
  allowFailures: true,
});
afterAll(app.close);

const add = (v, days) =>
  app.query("insert into t (v, due) values ($1, now() + $2 * interval '24 hours')", [v, days]);
const ranIn = async (ms) => {
  await app.fastForward(ms);
  return timed.events.splice(0).map(({ row }) => row.v);
};

test("moving the clock runs what falls due, in order, and a change to the row does not undo it", async () => {
  await Promise.all([add("third", 3), add("first", 1), add("second", 2)]);
  expect(await ranIn(DAY - 60_000)).toEqual([]);
  await app.query("update t set v = upper(v)");
  expect(await ranIn(DAY + 60_000)).toEqual(["FIRST", "SECOND"]);
  await add("set afterwards", 2);
  expect(await ranIn(DAY)).toEqual(["THIRD"]);
  expect(await ranIn(undefined)).toEqual(["set afterwards"]);
});

test("timers and retries that are set on the way have their time too", async () => {
  await Promise.all([add("daily", 1), add("fails", 0.5)]);
  expect(await ranIn(3.2 * DAY)).toEqual(["daily", "daily", "fails", "daily"]);
  await expect(app.fastForward("1 day")).rejects.toThrow("milliseconds");
});

test("a made-up event runs at once, whatever its time", async () => {
  expect(await app.run("h", { row: { id: 0, due: new Date(Date.now() + DAY) } })).toBe("handled");
});

test("the reminders example mails one user, with the one coupon that it made", async () => {
  const { code, stdout } = await launch("npm", ["run", "-s", "reminders"], { cwd: ROOT }).exited;
  const [, coupon] = /created the coupon (\w+)/.exec(stdout);
  expect([code, stdout.match(/(?<=^ {2})(billing|mail).*/gm)]).toEqual([
    0,
    [
      `billing: created the coupon ${coupon}`,
      "mail: the service is down",
      `mail: to "c@example.com": Activate your account, and get 10% off with ${coupon}.`,
    ],
  ]);
});
