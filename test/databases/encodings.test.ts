import { expect, test } from "vitest";
import { listDeadLetters } from "../../src/index.ts";
import { ALL_OPS, database, recorder, sorted } from "../support/database.ts";
import { databaseWith, deathCodes } from "./common.ts";

test("every operation arrives under a Turkish locale", async ({ skip }) => {
  skip((await database("")).version < 150000, "A database can have an ICU locale from Postgres 15.");
  const db = await databaseWith("locale_provider icu icu_locale 'tr-TR'");
  const on = [...ALL_OPS, "truncate"];
  const { handler, events } = recorder({ on, order: "table" });
  const worker = await db.start(handler);
  await db.sql("insert into t values (1); update t set v = 'I'; delete from t; truncate t");
  await worker.idle();
  expect(events.map(({ op }) => op)).toEqual(on);
});

test("an error that LATIN1 cannot hold is kept with an escape, and its event retries and dies as usual", async () => {
  const db = await databaseWith("encoding 'LATIN1'");
  const { handler, values } = recorder({
    order: "table",
    retry: { attempts: 2, backoffMs: 1 },
    handle({ row, attempt }) {
      if (row.id === 1 || attempt === 1) throw Object.assign(new Error("can’t pay"), { code: "€" });
    },
  });
  await db.start(handler);
  await db.sql("insert into t values (1, 'thé'), (2, 'café')");
  await expect.poll(values).toEqual(["café"]);
  const error = { message: expect.stringMatching(/^can\\\S+t pay$/) };
  expect(await listDeadLetters(db.config)).toMatchObject([
    { event: { row: { v: "thé" } }, errors: [error, error] },
  ]);
});

test("a loop of handlers ends in its dead letter under LATIN1", async () => {
  const db = await databaseWith("encoding 'LATIN1'");
  const handle = (_event, { db }) => db.query("update t set v = v || 'x'");
  await db.start(recorder({ on: ALL_OPS, handle }).handler, { maxDepth: 3 });
  await db.sql("insert into t values (1, '')");
  await expect.poll(() => deathCodes(db)).toEqual(["loop"]);
});

test.each([
  ["WIN1252", "81"],
  ["SQL_ASCII", "ff"],
])("in %s, a row with the byte %s is a dead letter, and the rest arrive", async (encoding, byte) => {
  const db = await databaseWith(`encoding '${encoding}'`);
  const { handler, ids } = recorder({ on: ["insert", "update"] });
  await db.start(handler);
  await db.sql(
    `insert into t values (1, 'a'), (2, convert_from(decode('${byte}', 'hex'), '${encoding}')), (3, 'c')`,
  );
  await expect.poll(() => sorted(ids())).toEqual([1, 3]);
  await expect.poll(() => deathCodes(db)).toEqual(["bad_encoding"]);

  // Now only the old row has it.
  await db.sql("update t set v = 'b' where id = 2; insert into t values (4)");
  await expect.poll(() => sorted(ids())).toEqual([1, 3, 4]);
  await expect.poll(() => deathCodes(db)).toEqual(["bad_encoding", "bad_encoding"]);
});
