import { setImmediate as turn } from "node:timers/promises";
import { expect, test } from "vitest";
import {
  defineHandler,
  discardDeadLetters,
  install,
  PermanentError,
  RetryAfterError,
  retryDeadLetters,
} from "../src/index.ts";
import { ALL_OPS, database, gate, range, recorder, sorted, until } from "./support/database.ts";

const KEYED = "create table t (id int primary key, v int)";
const BY_V = { by: ["v"] };

test.each(["handle", "handleBatch"])(
  "with %s, each key's events run one at a time, in order, across retries and workers",
  async (kind) => {
    const db = await database(KEYED);
    const busy = new Set();
    const done = new Map(range(20, 0).map((key) => [key, []]));
    let overlaps = 0;
    const run = async (events) => {
      const keys = new Set(events.map(({ row }) => row.v));
      for (const key of keys) {
        if (busy.has(key)) overlaps++;
        busy.add(key);
      }
      await turn();
      for (const key of keys) busy.delete(key);
      if (events.some(({ row, attempt }) => row.id % 37 === 0 && attempt < 3)) throw new Error("flaky");
      for (const { row } of events) done.get(row.v).push(row.id);
    };
    const calls = kind === "handle" ? { handle: (event) => run([event]) } : { handleBatch: run };
    const handler = defineHandler({
      name: "h",
      table: "public.t",
      order: BY_V,
      retry: { backoffMs: 2 },
      ...calls,
    });
    await Promise.all([db.start(handler), db.start(handler), db.start(handler)]);
    for (const from of range(20, 0))
      await db.sql("insert into t select n, n % 20 from generate_series($1::int, $1 + 99) n", [from * 100]);
    await expect.poll(() => [...done.values()].flat().length).toBe(2000);
    expect(overlaps).toBe(0);
    for (const [key, ids] of done) expect(ids).toEqual(range(100, 0).map((n) => n * 20 + key));
  },
);

test("a failing key holds up only itself", async () => {
  const db = await database(KEYED);
  const { handler, ids } = recorder({
    order: BY_V,
    handle({ row }) {
      if (row.id === 1) throw new RetryAfterError(3_600_000);
    },
  });
  const worker = await db.start(handler);
  await db.sql(
    "insert into t select n, case when n <= 5000 then 0 else n end from generate_series(1, 5100) n",
  );
  await worker.idle();
  expect(sorted(ids())).toEqual(range(100, 5001));
  expect(await db.status()).toMatchObject({ pending: 5000, retrying: 1 });
});

test("a stuck event does not hold up the other keys that were packed with it", async () => {
  const db = await database();
  const { opened } = gate();
  const { handler, events } = recorder({ handle: ({ row }) => row.id === 3000 && opened });
  await db.start(handler);
  await db.sql("insert into t select generate_series(1, 6000)");
  await expect.poll(() => events.length).toBe(5999);
});

test("a stuck event that is the last of its job does not hold up the keys before it", async () => {
  const db = await database();
  const { opened } = gate();
  const { handler, events } = recorder({ on: ALL_OPS, handle: ({ row }) => row.id === 6000 && opened });
  await install({ ...db.config, handlers: [handler] });
  await db.sql("insert into t select generate_series(1, 6000)");
  await db.start(handler);
  await expect.poll(() => events.length).toBe(5999);
  await db.sql("delete from t where id = 5999");
  await expect.poll(() => events.length).toBe(6000);
});

test("a stuck handler does not hold up another on the same table", async () => {
  const db = await database();
  const { opened } = gate();
  const quick = recorder({ name: "quick" });
  await db.start([recorder({ handle: () => opened }).handler, quick.handler]);
  await db.sql("insert into t select generate_series(1, 100)");
  await expect.poll(() => quick.events.length).toBe(100);
});

test.each([
  ['order "none"', KEYED, "none"],
  ["a table with no primary key", "create table t (id int, v int)", undefined],
])("with %s, one row's events run side by side", async (_, schema, order) => {
  const db = await database(schema);
  const { opened } = gate();
  let running = 0;
  await db.start(recorder({ on: ALL_OPS, order, handle: () => ++running && opened }).handler);
  await db.sql("insert into t values (1, 1); update t set v = 2; delete from t");
  await expect.poll(() => running).toBe(3);
});

test("a truncate waits for the events before it, and those after it wait for the truncate", async () => {
  const db = await database();
  const { handler, events } = recorder({
    on: ["insert", "truncate"],
    retry: { backoffMs: 20 },
    handle({ op, row, attempt }) {
      if (attempt === 1 && (op === "truncate" || row.id === 2)) throw new Error("once");
    },
  });
  await db.start(handler);
  await db.sql("insert into t values (1), (2), (3); truncate t; insert into t values (4), (5)");
  await expect.poll(() => events.length).toBe(6);
  expect(events.map(({ row }) => (row ? Math.ceil(row.id / 3) : "truncate"))).toEqual([
    1,
    1,
    1,
    "truncate",
    2,
    2,
  ]);
});

async function withDeadHead(options) {
  const db = await database(KEYED);
  const state = { broken: true };
  const { handler, ids } = recorder({
    order: BY_V,
    ...options,
    handle({ row }) {
      if (row.id === 1 && state.broken) throw new PermanentError("broken");
    },
  });
  const worker = await db.start(handler);
  await db.sql("insert into t values (1, 0), (2, 0), (3, 0)");
  await until(async () => (await db.status()).dead === 1);
  await db.sql("insert into t values (4, 0)");
  await worker.idle();
  state.broken = false;
  return { db, ids };
}

test("by default a key moves on when its head dies", async () => {
  const { db, ids } = await withDeadHead({});
  expect(ids()).toEqual([2, 3, 4]);
  expect(await retryDeadLetters({ ...db.config, all: true })).toBe(1);
  await expect.poll(ids).toEqual([2, 3, 4, 1]);
});

test.each([
  ["retried", retryDeadLetters, BY_V, [1, 2, 3, 4]],
  ["discarded", discardDeadLetters, BY_V, [2, 3, 4]],
  ["retried", retryDeadLetters, "table", [1, 2, 3, 4]],
  ["discarded", discardDeadLetters, "table", [2, 3, 4]],
])(
  'with onDead "hold", a key waits until its dead letter is %s (%#)',
  async (_, resolve, order, expected) => {
    const { db, ids } = await withDeadHead({ onDead: "hold", order });
    expect(ids()).toEqual([]);
    expect(await db.status()).toMatchObject({ pending: 3, dead: 1 });
    await resolve({ ...db.config, handler: "h" });
    await expect.poll(ids).toEqual(expected);
  },
);
