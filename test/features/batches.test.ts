import { expect, test } from "vitest";
import { defineHandler, install, listDeadLetters, PermanentError, runOnce } from "../../src/index.ts";
import { database, range, sorted } from "../support/database.ts";

const HOUR_MS = 3_600_000;

/** Runs one batch of 100 events, until nothing is due. */
async function runBatch(bad, { error = () => new Error("bad"), ...options } = {}) {
  const db = await database();
  const [calls, done] = [[], []];
  const handler = defineHandler({
    name: "h",
    table: "public.t",
    brake: false,
    retry: { backoffMs: HOUR_MS },
    ...options,
    handleBatch(events) {
      const ids = events.map(({ row }) => row.id);
      calls.push(ids);
      if (ids.some((id) => bad.includes(id))) throw error();
      done.push(...ids);
    },
  });
  const config = { ...db.config, handlers: [handler] };
  await install(config);
  await db.sql("insert into t select generate_series(1, 100)");
  await runOnce(config);
  const dead = (await listDeadLetters(db.config)).map(({ event }) => event.row.id);
  return { db, config, calls, done, dead: sorted(dead), good: range(100).filter((id) => !bad.includes(id)) };
}

test("a batch in which every half fails is not halved on and on", async () => {
  const { db, calls } = await runBatch(range(100));
  expect(calls.length).toBeLessThan(25);
  expect(await db.status()).toMatchObject({ retrying: 100, dead: 0 });
});

test.each([
  [[1, 100]],
  [[1, 2, 3, 4]],
  [[1, 26, 51, 76, 100]],
  [range(30, 2)],
  [range(33).map((n) => n * 3)],
])("the good events beside %j get through with no retry", async (bad) => {
  const { done, good } = await runBatch(bad);
  expect(sorted(done)).toEqual(good);
});

const BAD = [...range(12), 20, 40, 70];

test.each([
  { retry: { attempts: 1 } },
  { retry: { attempts: 2, backoffMs: 0 } },
  { retry: { attempts: 2, backoffMs: 0 }, transaction: true },
  { error: () => new PermanentError("bad") },
])("a good event never dies for its neighbours: %o", async (options) => {
  const { done, good, dead } = await runBatch(BAD, options);
  expect([sorted(done), dead]).toEqual([good, BAD]);
});

test("good events behind a run of bad ones get through within a few retries", async () => {
  const { db, config, done, good } = await runBatch(BAD, { concurrency: 1 });
  for (const _ of range(2)) {
    await db.sql("select rowcall.bring_forward(null)");
    await runOnce(config);
  }
  expect(sorted(done)).toEqual(good);
});

test("an event that `when` skips takes no part in its batch's failure", async () => {
  const { db } = await runBatch(range(100), { when: ({ row }) => row.id % 2 === 0 });
  expect(await db.status()).toMatchObject({ pending: 50, retrying: 50 });
});
