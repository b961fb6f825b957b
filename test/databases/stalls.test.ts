import pg from "pg";
import { expect, test } from "vitest";
import { install, PermanentError, pause, status } from "../../src/index.ts";
import { withAdmin } from "../support/admin.ts";
import { database, gate, recorder, T } from "../support/database.ts";
import { configOf, findings, hold, problem, QUICK, throughout, U } from "./common.ts";

const stalled = async (db) => (await db.status()).stalled;
const stallFindings = async (db, ...recorders) =>
  (await findings(db, ...recorders)).filter(({ code }) => code === "stalled");

const lock = (statement) => async (db) => {
  const { pid, release } = await hold(db, statement);
  return { cause: pid, mend: release };
};

test.each([
  ["a lock on its cursor", lock("select from rowcall.cursor for update")],
  ["a lock on the jobs", lock("lock table rowcall.job in exclusive mode")],
  ["a lock on a row that it writes", lock("select from u for update")],
  [
    "a write of Rowcall's that always fails",
    async (db) => {
      await db.sql("alter table rowcall.receipt add constraint refuses_all check (false) not valid");
      return {
        cause: /refuses_all/,
        mend: () => db.sql("alter table rowcall.receipt drop constraint refuses_all"),
      };
    },
  ],
])("a handler that is stopped by %s is reported everywhere, until it moves again", async (_, stop) => {
  const db = await database(`${T}; ${U}; insert into u values (1)`);
  const recording = recorder({ handle: (_event, { db }) => db.query("update u set v = 'x'") });
  const { call } = await withAdmin(db, recording.handler, QUICK);
  const { cause, mend } = await stop(db);
  const naming = expect.stringMatching(cause);
  try {
    await db.sql("insert into t values (1)");
    await expect.poll(() => stalled(db)).toEqual(naming);
    expect(await db.value("select stalled from rowcall.status")).toEqual(naming);
    expect(await stallFindings(db, recording)).toEqual([problem("stalled", naming)]);
    await expect.poll(() => call("/healthz")).toMatchObject({ status: 503, text: naming });
    expect(db.logged(/has not moved/)).toContainEqual(expect.objectContaining({ level: 50, msg: naming }));
  } finally {
    await mend();
  }

  await expect.poll(() => db.status()).toMatchObject({ pending: 0, dead: 0, stalled: null });
  await expect.poll(() => call("/healthz")).toMatchObject({ status: 200 });
  expect(await stallFindings(db, recording)).toEqual([]);
});

test("status and doctor name the session that keeps them from reading", async () => {
  const db = await database();
  const recording = recorder();
  await install(configOf(db, recording));
  const { pid } = await hold(db, "lock table rowcall.job");
  const locked = { code: "locked", message: expect.stringMatching(pid) };
  await Promise.all([
    expect(status(db.config)).rejects.toMatchObject(locked),
    expect(findings(db, recording)).resolves.toContainEqual({ level: "problem", ...locked }),
  ]);
}, 15_000);

test("a handler that waits by design has not stalled", async () => {
  const db = await database(`${T}; ${U}`);
  const { opened } = gate();
  const failWith = (error) => () => Promise.reject(error);
  const waiting = [
    recorder({ name: "paused" }),
    recorder({ name: "retrying", order: "table", retry: () => 60_000, handle: failWith(new Error("later")) }),
    recorder({ name: "limited", rateLimit: { limit: 1, perMs: 60_000 } }),
    recorder({ name: "held", order: "table", onDead: "hold", handle: failWith(new PermanentError("no")) }),
    recorder({ name: "slow", table: "u", handle: () => opened }),
  ];
  const { call } = await withAdmin(db, configOf(db, ...waiting).handlers, QUICK);
  await pause("paused", db.config);
  await db.sql("insert into t values (1), (2), (3); insert into u values (1)");
  await throughout(3 * QUICK.leaseMs, async () => {
    const handlers = await db.sql("select * from rowcall.status where pending > 0");
    expect(handlers).toMatchObject(waiting.map(() => ({ stalled: null })));
  });
  expect(await call("/healthz")).toMatchObject({ status: 200 });
  expect(await stallFindings(db, ...waiting)).toEqual([]);
  expect(db.logged(/has not moved/)).toEqual([]);
});

test("slow calls that fill every slot are reported, but do not fail the health check", async () => {
  const db = await database();
  const { opened, open } = gate();
  const recording = recorder({ concurrency: 2, handle: () => opened });
  const { call } = await withAdmin(db, recording.handler, QUICK);
  await db.sql("insert into t select generate_series(1, 5)");
  await expect.poll(() => stalled(db)).toEqual(expect.any(String));
  await expect.poll(() => db.logged(/has not moved/)).not.toEqual([]);
  expect(await stallFindings(db, recording)).toMatchObject([{ level: "note" }]);
  expect(await call("/healthz")).toMatchObject({ status: 200 });
  open();
  await expect.poll(() => db.status()).toMatchObject({ pending: 0, stalled: null });
});

test("a blocked call is reported though its key's later events keep being read", async () => {
  const db = await database(`${T}; ${U}; insert into u values (1)`);
  const handle = (_event, { db }) => db.query("update u set v = 'x'");
  await db.start(recorder({ on: ["insert", "update"], handle }).handler, QUICK);
  const { pid, release } = await hold(db, "select from u for update");
  await db.sql("insert into t values (1)");
  await expect
    .poll(() => db.sql("update t set v = random()").then(() => stalled(db)), { timeout: 15_000 })
    .toMatch(pid)
    .finally(release);
});

test("a handler that gets no connection from a shared pool is reported", async () => {
  const db = await database();
  const pool = new pg.Pool({ connectionString: db.url, max: 1 }).on("error", () => {});
  const { handler, ids } = recorder({ transaction: true });
  const worker = await db.start(handler, { ...QUICK, databaseUrl: undefined, pool });
  const client = await pool.connect();
  await db.sql("insert into t values (1)");
  await expect
    .poll(() => stalled(db))
    .toMatch(/no connection in the pool/)
    .finally(() => client.release());
  await expect.poll(ids).toEqual([1]);
  await worker.stop();
  await pool.end();
});
