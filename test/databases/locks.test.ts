import pg from "pg";
import { expect, onTestFinished, test } from "vitest";
import { install, replay } from "../../src/index.ts";
import { database, gate, range, recorder, sorted, T, until } from "../support/database.ts";
import { addRole, configOf, hold, QUICK, throughout, U } from "./common.ts";

test.each([
  ["cursors", {}, "select from rowcall.cursor where handler_id in (BLOCKED) for update"],
  [
    "rate limits",
    { rateLimit: { limit: 1000 } },
    "select from rowcall.handler where id in (BLOCKED) for update",
  ],
])(
  "while five busy handlers' %s are locked, another goes on and the lease holds",
  async (_, options, lock) => {
    const db = await database(`${T}; ${U}`);
    const { opened, open } = gate();
    let running = 0;
    const handle = () => {
      running++;
      return opened;
    };
    const blocked = range(5).map((n) =>
      recorder({ ...options, name: `blocked${n}`, concurrency: 25, handle }),
    );
    const free = recorder({ table: "u" });
    await db.start(configOf(db, ...blocked, free).handlers, { leaseMs: 2000 });
    await db.sql("insert into t select generate_series(1, 25)");
    await until(() => running === 5 * 25);
    const blocker = await hold(
      db,
      lock.replace("BLOCKED", "select id from rowcall.handler where name <> 'h'"),
    );
    await db.sql("insert into t select generate_series(26, 60)");
    open();

    await throughout(2500, async () => {
      const id = free.events.length + 1;
      await db.sql("insert into u values ($1)", [id]);
      await expect.poll(free.ids, { timeout: 5000 }).toContain(id);
    });
    expect(db.logged(/lease has lapsed/)).toEqual([]);
    await blocker.release();
    await expect.poll(() => blocked.map(({ ids }) => sorted(ids()))).toEqual(Array(5).fill(range(60)));
  },
);

test.each(["pg_advisory_lock", "pg_advisory_lock_shared"])(
  "a stranger who takes Rowcall's numbers with %s stops nothing",
  async (lock) => {
    const db = await database();
    const stranger = await db.connect((await addRole(db, "stranger")).url);
    await stranger.query(`select ${lock}(1919907683, n) from generate_series(-3, 10) n`);
    const recording = recorder({
      retry: { backoffMs: 1 },
      handle({ row, attempt }) {
        if (row.id === 2 && attempt === 1) throw new Error("once");
      },
    });
    await install({ ...configOf(db, recording), retentionDays: 0 });
    await db.start(recording.handler, { ...QUICK, retentionDays: 0 });
    await db.sql("insert into t values (1), (2)");
    await expect.poll(() => sorted(recording.ids())).toEqual([1, 2]);
    await expect
      .poll(() => replay("h", { ...db.config, since: new Date(0), dryRun: true }))
      .toEqual({ events: 0 });
  },
);

/** Watches the server's processes for the database's own role, less the test's one. */
async function expectFewBackends(db, poolSize, ms) {
  const backends = `select count(*)::int from pg_stat_activity
    where datname = current_database() and usename = current_user and pid <> pg_backend_pid()`;
  await throughout(ms, async () => expect(await db.value(backends)).toBeLessThanOrEqual(poolSize + 8));
}

test.each(["rowcall.job", "rowcall.handler"])(
  "while %s is locked, a worker keeps to its connections",
  async (table) => {
    const db = await database();
    const { opened, open } = gate();
    const { handler, ids } = recorder({ concurrency: 25, handle: () => opened });
    await db.start(handler, { ...QUICK, poolSize: 4 });
    await db.sql("insert into t select generate_series(1, 50)");
    const blocker = await hold(db, `lock table ${table}`);
    open();
    await expectFewBackends(db, 4, 3500);
    // It is the server that gives up, so no backend stays behind however long the lock lasts.
    await until(() => db.logged(/tried again: canceling statement due to/).length > 0);
    await blocker.release();
    await expect.poll(() => sorted(new Set(ids()))).toEqual(range(50));
  },
);

// After a failed query, a transaction is given five seconds to roll back before its connection is dropped.
test.each([
  [true, 7000],
  [false, 2500],
])(
  "a user's query_timeout leaves no backends behind when handlers wait for a lock, with transaction: %s",
  async (transaction, ms) => {
    const db = await database(`${T}; ${U}`);
    const handle = (_event, { db }) => db.query("select from u");
    const recording = recorder({
      transaction,
      handle,
      concurrency: 25,
      retry: { attempts: 1000, backoffMs: () => 1 },
    });
    await install(configOf(db, recording));
    const pool = new pg.Pool({ connectionString: db.url, max: 20, query_timeout: 150 });
    pool.on("error", () => {});
    onTestFinished(() => pool.end());
    const worker = await db.start(recording.handler, { pool, databaseUrl: undefined });
    onTestFinished(() => worker.stop());
    const blocker = await hold(db, "lock table u");
    onTestFinished(() => blocker.release());
    await db.sql("insert into t select generate_series(1, 25)");
    await until(() => db.value("select true from pg_locks where relation = 'u'::regclass and not granted"));
    await expectFewBackends(db, 20, ms);
    await blocker.release();
    await expect.poll(() => sorted(new Set(recording.ids()))).toEqual(range(25));
  },
);
