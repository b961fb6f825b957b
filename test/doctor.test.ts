import { expect, test } from "vitest";
import { doctor, install } from "../src/index.ts";
import { database, recorder, withUrl } from "./support/database.ts";
import { handlerFile, project } from "./support/project.ts";

test("a healthy install that has not been started exits 0, and one with a problem exits 1", async () => {
  const db = await database();
  const app = project({ "handlers/h.ts": handlerFile(`table: "t", handle() {}`) }, { DATABASE_URL: db.url });
  await app.run("install");
  expect(await app.run("doctor")).toMatchObject({ code: 0, stdout: "No problems found.\n" });
  await db.sql(`drop trigger "00_rowcall_1" on t`);
  expect(await app.run("doctor")).toMatchObject({
    code: 1,
    stdout: expect.stringMatching(/trigger is missing. Run `rowcall install`/),
  });
});

const setting = (db, name, value) =>
  db.admin(`alter database ${db.name} set rowcall.${name} = '${value}'`).then(() => {});

test.each([
  [
    "gap",
    /disabled. Run `rowcall install`/,
    (db) => db.sql("alter table t disable trigger user").then(() => {}),
  ],
  ["orphan", /rowcall handler rename h/, () => ({ handlers: [] })],
  ["no_worker", /Start one with `rowcall run`/, (db) => db.sql("insert into t values (1)").then(() => {})],
  [
    "schema_too_new",
    /Upgrade the rowcall package/,
    (db) => db.sql("update rowcall.installation set format = 99").then(() => {}),
  ],
  ["large_log", /Lower retentionDays/, (db) => setting(db, "large_log", "1 kB")],
  [
    "long_transaction",
    /pg_terminate_backend\(\d+\)/,
    async (db) => {
      await (await db.connect()).query("begin; insert into t values (1); select pg_sleep(0.6)");
      await setting(db, "long_transaction", "500 ms");
    },
  ],
  [
    "missing_privilege",
    /Connect as the role that installed Rowcall/,
    async (db) => {
      await db.admin(`create role ${db.name}_other login password 'secret'`);
      return { databaseUrl: withUrl(db.url, { username: `${db.name}_other` }) };
    },
  ],
  // A connection to another database accepts LISTEN and hears nothing, as a pooler's does.
  ["listen_deaf", /ROWCALL_LISTEN_URL/, async () => ({ listenUrl: (await database()).url })],
])("%s is a problem, with its fix", async (code, fix, cause) => {
  const db = await database();
  const config = { ...db.config, handlers: [recorder().handler] };
  await install(config);
  expect(await doctor({ ...config, ...(await cause(db)) })).toContainEqual({
    level: "problem",
    code,
    message: expect.stringMatching(fix),
  });
});
