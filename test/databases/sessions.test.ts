import pg from "pg";
import { describe, expect, onTestFinished, test } from "vitest";
import { listDeadLetters, startWorker } from "../../src/index.ts";
import { database, recorder, T } from "../support/database.ts";
import { addRole } from "./common.ts";

const STATE = `select nullif(current_setting('app.tenant', true), '') as tenant,
  current_setting('search_path') as path, current_user as role, to_regclass('pg_temp.scratch') as scratch,
  array(select name from pg_prepared_statements where from_sql) as prepared,
  exists (select from pg_locks where locktype = 'advisory' and objid = 42 and pid = pg_backend_pid()) as locked`;

const CHANGES = {
  "a custom setting": "select set_config('app.tenant', 'a', false)",
  "a setting made in a block": "do $$ begin set app.tenant = 'b'; end $$",
  "the search_path": "select set_config('search_path', 'elsewhere', false)",
  "a temporary table": "create temp table scratch ()",
  "an advisory lock": "select pg_advisory_lock(42)",
  "a prepared statement": "prepare mine as select 1",
  "a role": "set role OTHER",
  "a role set by a function": "select public.become('OTHER')",
};

describe.each([true, false])("with transaction: %s", (transaction) => {
  test.each(["returns", "throws"])("no session state outlasts a call that %s", async (ending) => {
    const db = await database(`${T};
      create function become(name text) returns text language sql as $$ select set_config('role', name, false) $$`);
    const other = await addRole(db, "other", `role ${db.name}`);
    const states = {};
    const { handler } = recorder({
      transaction,
      order: "table",
      retry: { attempts: 1 },
      async handle({ row }, { db }) {
        if (row.id % 2 === 0) {
          states[row.v] = (await db.query(STATE)).rows[0];
          return;
        }
        await db.query(CHANGES[row.v].replace("OTHER", other.name));
        if (ending === "throws") throw new Error("on purpose");
      },
    });
    const worker = await db.start(handler, { poolSize: 2 });
    const kinds = Object.keys(CHANGES);
    await db.sql("insert into t select n - 1, v from unnest($1::text[]) with ordinality k(v, n)", [
      ["at first", ...kinds.flatMap((kind) => [kind, kind])],
    ]);
    await worker.idle();
    const clean = states["at first"];
    expect(states).toEqual(Object.fromEntries(["at first", ...kinds].map((kind) => [kind, clean])));
    expect((await listDeadLetters(db.config)).map(({ errors }) => errors[0].message)).toEqual(
      ending === "throws" ? kinds.map(() => "on purpose") : [],
    );
    await expect.poll(() => db.value("select pg_try_advisory_xact_lock(42)")).toBe(true);
  });

  test.each(["connect listener", "onConnect", "verify"])(
    "a user's pool keeps what its %s set",
    async (how) => {
      const db = await database();
      const login = await addRole(db, "login", `noinherit in role ${db.name}`);
      const SET_UP = `set role ${db.name}; set search_path = app, public; set app.tenant = 'ours'`;
      const setUp = (client) => client.query(SET_UP);
      const onConnect = how === "onConnect" ? setUp : undefined;
      const verify =
        how === "verify" ? (client, done) => client.query(SET_UP, (error) => done(error)) : undefined;
      const pool = new pg.Pool({ connectionString: login.url, max: 2, onConnect, verify }).on(
        "error",
        () => {},
      );
      if (how === "connect listener") pool.on("connect", setUp);
      onTestFinished(() => pool.end());

      const states = [];
      const { handler } = recorder({
        transaction,
        order: "table",
        async handle({ row }, { db }) {
          states.push((await db.query(STATE)).rows[0]);
          if (row.v) await db.query(row.v);
        },
      });
      const worker = await startWorker({ pool, logger: db.config.logger, handlers: [handler] });
      onTestFinished(() => worker.stop());
      const change = `${CHANGES["a custom setting"]}; ${CHANGES["the search_path"]}`;
      await db.sql("insert into t values (1, null), (2, $1), (3, null), (4, $1)", [change]);
      await worker.idle();
      for (const { rows } of await Promise.all([pool.query(STATE), pool.query(STATE)])) states.push(rows[0]);
      expect(states).toMatchObject(Array(6).fill({ role: db.name, path: "app, public", tenant: "ours" }));
    },
  );
});

test("a shared connection keeps what the application has set on it since a handler last used it", async () => {
  const db = await database();
  const pool = new pg.Pool({ connectionString: db.url, max: 1 }).on("error", () => {});
  onTestFinished(() => pool.end());
  const { handler } = recorder({ handle: (_, { db }) => db.query("set search_path = handlers") });
  const worker = await startWorker({ pool, logger: db.config.logger, handlers: [handler] });
  onTestFinished(() => worker.stop());
  for (const [id, path] of ["first", "second"].entries()) {
    await pool.query(`set search_path = ${path}`);
    await db.sql(`insert into t values (${id}), (${id + 10})`);
    await worker.idle();
    expect((await pool.query("show search_path")).rows).toEqual([{ search_path: path }]);
  }
});

test("a shared connection keeps the database's statement_timeout", async () => {
  const db = await database();
  await db.admin(`alter database ${db.name} set statement_timeout = '5min'`);
  const pool = new pg.Pool({ connectionString: db.url, max: 1 }).on("error", () => {});
  onTestFinished(() => pool.end());
  const limits = [];
  const note = async (on) =>
    limits.push((await on.query("show statement_timeout")).rows[0].statement_timeout);
  const { handler } = recorder({ order: "table", handle: (_, { db }) => note(db) });
  const worker = await startWorker({ pool, logger: db.config.logger, handlers: [handler] });
  onTestFinished(() => worker.stop());
  await db.sql("insert into t values (1), (2)");
  await worker.idle();
  await note(pool);
  expect(limits).toEqual(["5min", "5min", "5min"]);
});
