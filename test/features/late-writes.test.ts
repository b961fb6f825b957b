// A write of a call that has failed must not land afterwards, behind its retry or its key's later events.
import { expect, onTestFinished, test } from "vitest";
import { listDeadLetters } from "../../src/index.ts";
import { database, recorder, T, until } from "../support/database.ts";
import { startProxy } from "../support/proxy.ts";

const SCHEMA = `${T};
  create table parent (id int primary key);
  insert into parent values (1);
  create table child (parent int references parent deferrable initially deferred);
  create procedure add_child() language plpgsql as $$ begin commit; insert into public.child values (1); end $$`;
const INSERT = "insert into public.child values (1)";
const WAITING =
  "select pid from pg_stat_activity where datname = current_database() and wait_event = 'transactionid'";

/** The write gets as far as its commit, where the check of its foreign key waits. */
async function heldAtCommit(db, query, { databaseUrl = db.url, ...options }) {
  const holder = await db.connect();
  await holder.query("begin; select from public.parent for update");
  const { handler } = recorder({
    ...options,
    retry: { attempts: 1 },
    handle: (_, { db }) => db.query(query),
  });
  await db.start(handler, { databaseUrl });
  await db.sql("insert into t values (1)");
  const pid = await until(() => db.value(WAITING));
  return async () => {
    await until(async () => (await listDeadLetters(db.config)).length === 1);
    await holder.query("commit");
    await until(() =>
      db.value(`select count(*) = 0 from pg_stat_activity where pid = ${pid} and state = 'active'`),
    );
    return db.sql("select from child");
  };
}

test.each([
  ["a write", INSERT],
  ["a procedure that commits", "call public.add_child()"],
])("%s that times out in a deferred check never lands", async (_, query) => {
  const db = await database(SCHEMA);
  const written = await heldAtCommit(db, query, { timeoutMs: 2000 });
  expect(await written()).toEqual([]);
});

test("a write that is cut off in a deferred check never lands, though the database is out of reach for a while", async () => {
  const db = await database(SCHEMA);
  let toRefuse = 0;
  const proxy = await startProxy(db.url, () => toRefuse-- > 0 && proxy.cut());
  onTestFinished(() => proxy.close());
  const written = await heldAtCommit(db, INSERT, { databaseUrl: proxy.url });
  toRefuse = 15;
  proxy.cut();
  expect(await written()).toEqual([]);
});
