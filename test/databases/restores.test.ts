import { describe, expect, test } from "vitest";
import { install, runOnce, uninstall } from "../../src/index.ts";
import { database, recorder } from "../support/database.ts";
import { configOf, findings, problem, QUICK } from "./common.ts";

const OURS = "relnamespace::regnamespace::text like 'rowcall%'";

async function installed(options) {
  const db = await database();
  const recording = recorder(options);
  const config = configOf(db, recording);
  await install(config);
  await db.sql("insert into t values (1), (2)");
  return { db, recording, config };
}

describe("sequences", () => {
  const RESTART = `select setval(oid, 1, false) from pg_class where relkind = 'S' and ${OURS}`;

  test("each is owned by a column", async () => {
    const { db } = await installed();
    expect(
      await db.column(`select oid::regclass from pg_class c where relkind = 'S' and ${OURS}
        and not exists (select from pg_depend where objid = c.oid and deptype in ('a', 'i') and refobjsubid > 0)`),
    ).toEqual([]);
  });

  test("after a move that sets each column's own from its data, writes succeed and arrive", async () => {
    const { db, recording, config } = await installed({ order: "table" });
    await db.sql(RESTART);
    const resets =
      await db.column(`select format('select setval(%L, max(%I)) from %s', name, attname, c.oid::regclass)
      from pg_class c join pg_attribute on attrelid = c.oid and attnum > 0 and not attisdropped,
        pg_get_serial_sequence(c.oid::regclass::text, attname) name
      where relkind = 'r' and ${OURS} and name is not null`);
    await db.sql(resets.join(";"));
    await db.sql("insert into t values (3)");
    await runOnce(config);
    expect(recording.ids()).toEqual([1, 2, 3]);
  });

  test("doctor finds one that is behind its data, and install mends it", async () => {
    const { db, recording, config } = await installed({ order: "table" });
    await runOnce(config);
    await db.sql(RESTART);
    expect(await findings(db, recording)).toContainEqual(
      problem("sequence_behind", expect.stringContaining("rowcall install")),
    );
    await install(config);
    expect(await findings(db, recording)).toEqual([]);
    await db.sql("insert into t values (3)");
    await runOnce(configOf(db, recording, recorder({ name: "second" })));
    expect(recording.ids()).toEqual([1, 2, 3]);
  });
});

const EMPTY_TABLES = `do $$ begin execute (
  select 'truncate ' || string_agg(oid::regclass::text, ', ') || ' restart identity' from pg_class
  where relkind = 'r' and ${OURS}
); end $$`;

describe.each([
  ["every table is empty", EMPTY_TABLES],
  ...[
    "schema rowcall",
    "schema rowcall_jobs",
    "schema rowcall_capture",
    "table rowcall.installation",
    "table rowcall.cursor",
    "table rowcall.held",
    "table rowcall.event",
    "function rowcall.heartbeat",
  ].map((object) => [`the ${object} is gone`, `drop ${object} cascade`]),
])("when %s", (_, damage) => {
  test("install mends it, and events arrive", async () => {
    const { db, recording, config } = await installed();
    await db.sql(damage);
    await install(config);
    await db.sql("insert into t values (3)");
    await db.start(recording.handler);
    await expect.poll(recording.ids).toContain(3);
    await expect.poll(() => db.status()).toMatchObject({ pending: 0, dead: 0 });
  });

  test("a forced uninstall leaves nothing", async () => {
    const { db } = await installed({ on: ["insert", "truncate"] });
    await db.sql(damage);
    await uninstall({ ...db.config, force: true });
    expect(
      await db.column(`select nspname from pg_namespace where nspname like 'rowcall%'
        union all select tgname from pg_trigger where tgrelid = 't'::regclass`),
    ).toEqual([]);
  });
});

test("retries survive the loss of the queue's schema", async () => {
  let failing = true;
  const { db, recording, config } = await installed({
    order: "table",
    retry: () => 1000,
    handle() {
      if (failing) throw new Error("not yet");
    },
  });
  await runOnce(config);
  expect(await db.status()).toMatchObject({ pending: 2, retrying: 1 });
  await db.sql("drop schema rowcall_jobs cascade");
  failing = false;
  await install(config);
  await db.start(recording.handler, QUICK);
  await expect.poll(recording.ids).toEqual([1, 2]);
  expect(recording.events[0].attempt).toBeGreaterThan(1);
});
