import { expect, test } from "vitest";
import { freePort } from "../src/embedded/postgres.ts";
import { database, until, withUrl } from "./support/database.ts";
import { COPYING, handlerFile, project, WITH_EFFECTS } from "./support/project.ts";

const SAYS = handlerFile(`table: "t", handle: ({ row }, { log }) => log.info("saw " + row.v)`);
const json = ({ stdout }) => JSON.parse(stdout);

test(".ts, .mts, .js and .mjs files are handlers; helpers, tests and declarations are not", async () => {
  const db = await database();
  const broken = "throw new Error('not a handler')";
  const files = {
    "a.ts": SAYS,
    "b.mts": SAYS,
    "c.js": SAYS,
    "d.mjs": SAYS,
    "_e.ts": broken,
    "f.test.ts": broken,
    "g.d.ts": broken,
    "h.md": broken,
  };
  const app = project(
    Object.fromEntries(Object.entries(files).map(([name, text]) => [`handlers/${name}`, text])),
  );
  await app.run(["install", "--database-url", db.url]);
  await db.sql("insert into t values (1, 'it')");
  expect(json(await app.run("status --json", { DATABASE_URL: db.url })).handlers).toMatchObject(
    ["a", "b", "c", "d"].map((name) => ({ name, table: "public.t", pending: 1, dead: 0 })),
  );
  const { code, stdout } = await app.run("run --once", { DATABASE_URL: db.url });
  const lines = stdout
    .trim()
    .split("\n")
    .map((line) => JSON.parse(line));
  expect(lines.filter(({ msg }) => msg === "saw it")).toHaveLength(4);
  expect(code).toBe(0);
});

test("SIGTERM finishes the running work, leaves the rest pending and exits 0", async () => {
  const db = await database(WITH_EFFECTS);
  const slow = handlerFile(`table: "t", order: "table", async handle({ row }, { db, log }) {
    const signalled = new Promise((resolve) => process.once("SIGTERM", resolve));
    log.info("working");
    await signalled;
    await db.query("insert into effects (id) values ($1)", [row.id]);
  }`);
  const worker = await project({ "handlers/h.ts": slow }, { DATABASE_URL: db.url }).worker();
  await db.sql("insert into t values (1), (2), (3)");
  await worker.says(/working/);
  expect(await worker.stop()).toMatchObject({ code: 0 });
  expect(await db.column("select id from effects")).toEqual([1]);
  expect(await db.status()).toMatchObject({ pending: 2, workers: 0 });
});

test("dead letters are listed, shown, retried and discarded", async () => {
  const db = await database();
  const failing = handlerFile(
    `table: "t", order: "table", retry: { attempts: 1 }, handle({ row }) { throw new Error("no " + row.v); }`,
  );
  const app = project({ "handlers/h.ts": failing }, { DATABASE_URL: db.url });
  await app.run("install");
  await db.sql("insert into t values (1, $1), (2, 'b'), (3, 'c')", ["\x1b[2Jred"]);
  await app.run("run --once");
  const [listed, shown, asJson] = await Promise.all(
    ["dead list", "dead list 2", "dead list --json"].map((args) => app.run(args)),
  );
  expect(listed.stdout).toMatch(/1 +h .*no \\u001b\[2Jred/);
  expect(shown.stdout).toMatch(/row: \{ id: 2, v: 'b' \}[\s\S]*attempt 1 .*no b/);
  expect(json(asJson)).toHaveLength(3);

  expect(await app.run("dead retry")).toMatchObject({ code: 1 });
  expect(await app.run("dead discard 1 99")).toMatchObject({
    code: 1,
    stderr: expect.stringContaining("no dead letter 99"),
  });
  expect(await app.run("uninstall")).toMatchObject({ code: 1 });
  expect((await app.run("dead discard 1")).stdout).toBe("Discarded 1 dead letter.\n");
  app.write("handlers/h.ts", SAYS);
  await app.run("dead retry --handler h");
  expect((await app.run("run --once")).stdout.match(/saw \w/g).sort()).toEqual(["saw b", "saw c"]);
  expect(await app.run("uninstall")).toMatchObject({ code: 0 });
});

test("backfill, replay, pause and resume say what they do", async () => {
  const db = await database(`${WITH_EFFECTS}; insert into t select generate_series(1, 30)`);
  const app = project({ "handlers/copy.ts": COPYING }, { DATABASE_URL: db.url });
  const effects = () => db.value("select count(*)::int from effects");
  await app.worker();
  expect((await app.run(["backfill", "copy", "--where", "id > 10", "--dry-run"])).stdout).toBe(
    "Would send 20 events to copy.\n",
  );
  expect(await app.run("backfill copy")).toMatchObject({
    code: 0,
    stderr: expect.stringContaining("100%  30 of 30"),
  });
  await db.sql("insert into t values (31)");
  await until(async () => (await effects()) === 31);

  expect((await app.run("pause copy")).stdout).toBe("Paused copy.\n");
  expect((await app.run("replay copy --since 1h")).stdout).toMatch(
    /Sending 1 event since .*\ncopy is paused/,
  );
  expect((await app.run("resume copy")).stdout).toBe("Resumed copy.\n");
  await expect.poll(effects).toBe(32);
  expect(await app.run("replay copy --since yesterday")).toMatchObject({
    code: 1,
    stderr: expect.stringContaining("2h"),
  });
  expect(await app.run("pause cpy")).toMatchObject({
    code: 1,
    stderr: expect.stringContaining("Did you mean copy?"),
  });
});

test("each failure to connect says what to do, and never shows the password", async () => {
  const db = await database();
  const app = project({ "handlers/h.ts": SAYS });
  const cases = [
    [withUrl(db.url, { port: await freePort() }), /was refused. Start Postgres/],
    [withUrl(db.url, { password: "secret2" }), /password .* is wrong or missing. Correct it/],
    [withUrl(db.url, { search: "sslmode=verify-full" }), /does not offer TLS.*sslmode=disable/],
    [withUrl(db.url, { pathname: "absent" }), /"absent" does not exist.*createdb absent/],
    [db.url.replace("postgres:", "mysql:"), /must look like postgres:/],
    ["", /No database is named. Set DATABASE_URL/],
  ];
  for (const [url, advice] of cases) {
    const { code, output } = await app.run("run", { DATABASE_URL: url });
    expect([code, output]).toEqual([1, expect.stringMatching(advice)]);
    expect(output).not.toMatch(/secret|\n +at /);
  }
});

test("a flag beats the environment, which beats .env, which beats the config file", async () => {
  const db = await database();
  const named = (name) => withUrl(db.url, { pathname: name });
  const app = project({ "rowcall.config.ts": `export default { databaseUrl: "${named("from_config")}" }` });
  const chosen = async (args, env) => /"(from_\w+)"/.exec((await app.run(args, env)).stderr)?.[1];
  expect(await chosen("status")).toBe("from_config");
  app.write(".env", `DATABASE_URL=${named("from_dotenv")}`);
  expect(await chosen("status")).toBe("from_dotenv");
  const env = { DATABASE_URL: named("from_env") };
  expect(await chosen("status", env)).toBe("from_env");
  expect(await chosen(["status", "--database-url", named("from_flag")], env)).toBe("from_flag");
});

test("the PG variables name the database too", async () => {
  const db = await database();
  const { hostname, port } = new URL(db.url);
  const env = { PGHOST: hostname, PGPORT: port, PGUSER: db.name, PGPASSWORD: "secret", PGDATABASE: db.name };
  expect(await project({ "handlers/h.ts": SAYS }, env).run("install")).toMatchObject({ code: 0 });
});

test.each(["utf8", "utf16le"])("a .env saved on Windows as %s works", async (encoding) => {
  const db = await database();
  const env = Buffer.from(`\ufeffDATABASE_URL="${db.url}"\r\n# a comment\r\n`, encoding);
  expect(await project({ ".env": env, "handlers/h.ts": SAYS }).run("install")).toMatchObject({ code: 0 });
});

test("help exits 0, and a mistyped command or setting exits 1 with a suggestion", async () => {
  const app = project({ "rowcall.config.ts": "export default { retentonDays: 1 }" });
  expect(await app.run("dead retry --help")).toMatchObject({
    code: 0,
    stdout: expect.stringContaining("--handler"),
  });
  expect(await app.run("statsu")).toMatchObject({
    code: 1,
    stderr: expect.stringContaining("Did you mean status?"),
  });
  expect(await app.run("status")).toMatchObject({
    code: 1,
    stderr: expect.stringContaining("Did you mean retentionDays?"),
  });
});

test("an error that nothing catches ends the worker with 1, without the row's values", async () => {
  const db = await database();
  const forgetful = handlerFile(
    `table: "t", handle({ row }, { db }) { db.query("insert into t values ($1)", [row.id]); }`,
  );
  const worker = await project({ "handlers/h.ts": forgetful }, { DATABASE_URL: db.url }).worker();
  await db.sql("insert into t values (918273645)");
  const { code, output } = await worker.exited;
  expect([code, output]).toEqual([1, expect.stringContaining("missing await")]);
  expect(output).not.toContain("918273645");
});
