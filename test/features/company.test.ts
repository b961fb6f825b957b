// A worker's handlers on one table share their reads and dispatches, and must get just what each would alone.
import fc from "fast-check";
import pg from "pg";
import { expect, onTestFinished, test, vi } from "vitest";
import { pause, resume } from "../../src/index.ts";
import { database, range, recorder, sorted, T, until } from "../support/database.ts";

test("handlers that are paused at different times, amid late commits, each get every row once", async () => {
  const db = await database();
  const all = range(4).map((n) => recorder({ name: `h${n}` }));
  const worker = await db.start(all.map(({ handler }) => handler));
  const late = await db.connect();
  const [written, paused] = [[], new Set()];
  let [id, open] = [0, false];
  const steps = {
    async write(n) {
      const ids = range(1 + 15 * (n - 1), id + 1);
      id += ids.length;
      written.push(...ids);
      await db.sql("insert into t select unnest($1::int[])", [ids]);
    },
    async late() {
      open = !open;
      if (open) written.push(++id);
      await late.query(open ? `begin; insert into t values (${id})` : "commit");
    },
    async toggle(n) {
      const wasPaused = paused.delete(n);
      if (!wasPaused) paused.add(n);
      await (wasPaused ? resume : pause)(`h${n}`, db.config);
    },
    idle: () => worker.idle(),
  };
  const step = fc.tuple(fc.constantFrom("write", ...Object.keys(steps)), fc.integer({ min: 1, max: 4 }));
  for (const [name, n] of fc.sample(step, { seed: 7, numRuns: 150 })) await steps[name](n);
  if (open) await steps.late();
  for (const n of [...paused]) await steps.toggle(n);
  await worker.idle();
  expect(all.map(({ ids }) => sorted(ids()))).toEqual(Array(4).fill(sorted(written)));
});

test("a page that is shared is keyed by each handler's own order", async () => {
  const db = await database(T);
  const failing = {
    retry: { backoffMs: 3_600_000 },
    handle: ({ row }) => row.id === 1 && Promise.reject(new Error("no")),
  };
  const byRow = recorder({ name: "byRow", ...failing });
  const byValue = recorder({ name: "byValue", order: { by: ["v"] }, ...failing });
  const worker = await db.start([byRow.handler, byValue.handler]);
  await db.listening();
  await db.sql("insert into t values (1, 'a'), (2, 'a'), (3, 'b')");
  await worker.idle();
  expect([sorted(byRow.ids()), byValue.ids()]).toEqual([[2, 3], [3]]);
});

test("one handler's lock holds up none of the others on its table", async () => {
  const db = await database();
  const all = range(3).map((n) => recorder({ name: `h${n}` }));
  const worker = await db.start(all.map(({ handler }) => handler));
  await db.listening();
  const holder = await db.connect();
  await holder.query(`begin; select from rowcall.cursor
    where handler_id = (select id from rowcall.handler where name = 'h2') for update`);
  for (const id of range(5)) {
    await db.sql(`insert into t values (${id})`);
    await until(() => all[0].events.length === id && all[2].events.length === id, 10_000);
  }
  expect(all[1].events).toEqual([]);
  await holder.query("commit");
  await worker.idle();
  expect(sorted(all[1].ids())).toEqual(range(5));
});

test("a lock on an old partition holds up no handler", async () => {
  const db = await database(`create table t (id int, v text) partition by range (id);
    create table t_old partition of t for values from (0) to (100); create table t_new partition of t default`);
  const all = [recorder({ name: "ordered" }), recorder({ name: "unordered", order: "none" })];
  await db.start(all.map(({ handler }) => handler));
  await (await db.connect()).query("begin; lock table t_old");
  await db.sql("insert into t values (200)");
  await expect.poll(() => all.map(({ ids }) => ids()), { timeout: 10_000 }).toEqual([[200], [200]]);
});

test("a handler that cannot share a page leaves the others to share theirs", async () => {
  const db = await database();
  const odd = recorder({ name: "odd", order: "table", concurrency: 1, on: ["delete"] });
  const rest = range(10).map((n) => recorder({ name: `h${n}`, on: ["delete"] }));
  const worker = await db.start([odd, ...rest, recorder()].map(({ handler }) => handler));
  await db.listening();
  const query = vi.spyOn(pg.Client.prototype, "query");
  onTestFinished(() => query.mockRestore());
  for (const id of range(10)) {
    await db.sql(`insert into t values (${id})`);
    await until(() => db.value("select not exists (select from rowcall.cursor c, rowcall.unread(c))"));
  }
  expect(query.mock.calls.filter(([one]) => one.name === "rowcall_read").length).toBeLessThan(60);
  await worker.idle();
});
