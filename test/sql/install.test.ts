// Turning the port and the guard on and off.
import { expect, test } from "vitest";
import { doctor, generateTypes, install, mutate, removeSource, uninstall } from "../../src/index.ts";
import { startTestApp } from "../../src/testing/index.ts";
import { database } from "../support/database.ts";
import { salesforceOrg } from "../support/polled.ts";
import { launch, project, withPackages } from "../support/project.ts";
import { stripeAccount, syncing } from "../support/sources.ts";
import { failure, stripePort } from "../support/sql-port.ts";
import { psql } from "../support/wire.ts";

const TRACES = `select (select count(*) from pg_namespace where nspname = 'rowcall_sql') + (select count(*) from pg_trigger where tgname ~ 'guard') > 0`;
const GUARDED = { code: "0A000", message: expect.stringContaining("rowcall run --sql-port") };

test("until it is turned on, nothing of it is installed or loaded", async () => {
  const [db, { api }] = [await database(""), await stripeAccount()];
  const app = withPackages(
    project({
      "hooks.mjs": `import { writeSync } from "node:fs";
        export const load = (url, context, next) => (writeSync(1, url + "\\n"), next(url, context));`,
      "main.mjs": `(await import("node:module")).register("./hooks.mjs", import.meta.url);
        const [{ startWorker }, { stripeSource }, { Stripe }] = await Promise.all(["rowcall", "rowcall/stripe", "stripe"].map((name) => import(name)));
        const client = new Stripe("${api.secretKey}", ${JSON.stringify(api.clientOptions)});
        await (await startWorker({ sources: [stripeSource({ client, collections: ["customers"] })], sql: JSON.parse(process.argv[2]) })).stop();`,
    }),
  );
  const loaded = async (sql) => {
    const { code, stdout } = await launch(process.execPath, ["main.mjs", JSON.stringify(sql)], {
      cwd: app.dir,
      env: { DATABASE_URL: db.url },
    }).exited;
    return [
      code,
      ...["libpg-query", "servers/sql/", "sql-port/"].map((part) => stdout.includes(part)),
      await db.value(TRACES),
    ];
  };
  expect(await loaded({})).toEqual([0, false, false, false, false]);
  expect(await loaded({ port: 0 })).toEqual([0, true, true, true, true]);
});

test("the guard refuses direct writes to a provider's columns, and spares the user's and the sync's", async () => {
  const rig = await syncing(await stripeAccount({ collections: ["customers"] }), "stripe.customers");
  const { api, db, source } = rig;
  const config = { ...rig.config, sql: { guard: true } };
  await rig.start({ sql: config.sql });
  const { id } = await mutate(source, db.config).create("customers", { name: "Ada" });
  api.update(id, { name: "Bo" });
  await rig.pass("feed");
  await db.sql(
    "alter table stripe.customers add note text; update stripe.customers set note = 'mine', name = name",
  );
  for (const text of [
    "insert into stripe.customers (email) values ('a@example.com')",
    "update stripe.customers set name = null, note = 'also'",
    "update stripe.customers set deleted = true",
    "delete from stripe.customers",
    "truncate stripe.customers",
  ])
    expect(await failure(db.sql(text))).toMatchObject(GUARDED);
  expect(await db.sql("select name, note from stripe.customers")).toEqual([{ name: "Bo", note: "mine" }]);
  await db.sql(
    "begin; set local rowcall.direct_writes = on; update stripe.customers set phone = '1'; commit",
  );
  expect((await install(config)).sql).toBe("");
  expect(await doctor(config)).toEqual([]);
  expect(await generateTypes(config)).not.toContain("rowcall_sql");

  await db.sql("alter table stripe.customers disable trigger rowcall_guard");
  expect(await doctor(config)).toMatchObject([{ level: "problem", code: "install_needed" }]);
  await install(config);
  expect(await failure(db.sql("delete from stripe.customers"))).toMatchObject(GUARDED);

  await install(rig.config);
  expect(db.logged(/guard .* is being turned off/)).toHaveLength(1);
  await db.sql("update stripe.customers set phone = '2'");
  await install(config);
  await rig.worker.stop();
  expect(await removeSource("stripe", config)).toEqual({ "stripe.customers": 1 });
  await uninstall({ ...config, force: true });
  expect(await db.value(TRACES)).toBe(false);
});

test("the guard covers the columns that an account gains later", async () => {
  const rig = await syncing(await salesforceOrg(), "salesforce.contact");
  const { api, db } = rig;
  api.create("Contact", { LastName: "Ada" });
  await rig.start({ sql: { guard: true } });
  api.addField("Contact", "Tier__c", { type: "string" });
  await rig.pass("scan");
  expect(await failure(db.sql("update salesforce.contact set tier__c = 'gold'"))).toMatchObject(GUARDED);
});

test("without the guard, a direct write changes only the table", async () => {
  const { api, db } = await stripePort();
  await db.sql(
    "insert into stripe.customers (id, account_id) values ('a', 'b'); delete from stripe.customers",
  );
  expect(api.all("customer")).toEqual([]);
});

test("a worker that may not install needs an install that had the port on, and the dry run's script is one", async () => {
  const [db, { source }] = [await database(""), await stripeAccount({ collections: ["customers"] })];
  const off = { ...db.config, sources: [source], handlers: [] };
  const on = { ...off, sql: { port: 0 } };
  await install(off);
  await expect(db.start([], { ...on, install: false })).rejects.toThrow("ROWCALL_SQL_PORT");
  const { sql } = await install({ ...on, dryRun: true });
  expect(await db.value(TRACES)).toBe(false);
  expect(await psql(db.url, [], sql)).toMatchObject({ stderr: "" });
  await db.start([], { ...on, install: false });
});

test("settings that cannot work stop the start before anything is installed", async () => {
  const [db, { source }] = [await database(""), await stripeAccount({ collections: ["customers"] })];
  for (const [sql, words, sources = [source]] of [
    [{ host: "0.0.0.0" }, "needs TLS"],
    [
      { tls: { cert: "none.crt", key: "a-secret" } },
      /^"sql.tls" cannot be used: a file could not be read \(ENOENT\)/,
    ],
    [{ tls: { cert: "-----BEGIN x", key: "-----BEGIN y" } }, '"sql.tls" cannot be used'],
    [{ tls: { cert: "x" } }, '"sql.tls.key" is missing'],
    [{}, 'Add one to "sources"', []],
  ])
    await expect(db.start([], { sources, sql: { port: 0, ...sql } })).rejects.toThrow(words);
  expect(await db.value("select to_regnamespace('rowcall')")).toBeNull();
});

test("the test kit serves it on a free port", async () => {
  const { api, source } = await stripeAccount({ collections: ["customers"] });
  const app = await startTestApp({ sources: [source], handlers: [], sql: { port: 1 } });
  try {
    const url = Object.assign(new URL(app.config.databaseUrl), { port: app.config.sql.port }).href;
    await psql(url, ["insert into stripe.customers (name) values ('Ada')"]);
    expect(api.all("customer")).toMatchObject([{ name: "Ada" }]);
  } finally {
    await app.close();
  }
});
