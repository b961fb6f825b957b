import { spawnSync } from "node:child_process";
import { existsSync, rmSync, symlinkSync } from "node:fs";
import { join, resolve } from "node:path";
import { stripVTControlCharacters } from "node:util";
import pg from "pg";
import { expect, test } from "vitest";
import { statementsOf } from "../../src/cli/dev/statements.ts";
import { createLogger } from "../../src/core/common/logger.ts";
import { runningUrl } from "../../src/embedded/postgres.ts";
import { database, recorder, T, until, withUrl } from "../support/database.ts";
import { CLI, handlerFile, launch, project, withPackages } from "../support/project.ts";
import { stripeAccount } from "../support/sources.ts";

const json = ({ stdout }) => JSON.parse(stdout);
const QUIET = handlerFile(`table: "t", handle() {}`);
const onTerminal = test.runIf(spawnSync("script", ["--version"]).stdout?.includes("util-linux"));

/** Waits for a pattern in what a program prints after the last one that was waited for. */
function reader(running) {
  let from = 0;
  return async (pattern) => {
    const match = await until(() => pattern.exec(stripVTControlCharacters(running.output).slice(from)));
    from += match.index + match[0].length;
    return match[0];
  };
}

function devOnTerminal(app, db, flags = "") {
  const command = `exec '${process.execPath}' '${CLI}' dev --no-types --admin-port 0 ${flags}`;
  const env = { DATABASE_URL: db.url, TERM: "xterm", SHELL: "/bin/sh" };
  const running = launch("script", ["-qefc", command, "/dev/null"], { cwd: app.dir, env });
  const next = reader(running);
  const type = (keys, answer) => {
    running.child.stdin.write(keys.replaceAll("\n", "\r"));
    return next(answer);
  };
  return Object.assign(running, { next, type });
}

async function embeddedRows(app, text) {
  const client = new pg.Client(runningUrl(join(app.dir, ".rowcall")));
  await client.connect();
  return (await client.query(text).finally(() => client.end())).rows;
}

test("init and then dev show a handler firing, keep the types fresh, and reload on a save", async () => {
  const app = project();
  expect(await app.run("init")).toMatchObject({ code: 0 });
  const dev = app.start("dev");
  await dev.says(/welcome, hello@example.com/);
  expect(json(await app.run("status --json")).handlers).toMatchObject([{ name: "welcome", workers: 1 }]);

  const [, dashboard] = await dev.says(/dashboard is at ([^"]+)/);
  expect((await fetch(`${dashboard}/healthz`)).status).toBe(200);
  app.write("schema.sql", "alter table users add if not exists nickname text");
  await until(
    () =>
      existsSync(join(app.dir, "handlers/tables.d.ts")) &&
      app.read("handlers/tables.d.ts").includes("nickname: string | null"),
  );

  app.write("handlers/welcome.ts", "export default {");
  await dev.says(/did not start/);
  app.write(
    "handlers/welcome.ts",
    handlerFile(`table: "users", handle: (_, { log }) => log.info("reloaded")`),
  );
  app.write("seed.sql", "insert into users (email) values ('second@example.com')");
  await dev.says(/"reloaded"/);
  expect(await dev.stop()).toMatchObject({ code: 0 });
  await app.run("init");
  expect(app.read("handlers/welcome.ts")).toContain("reloaded");
});

test("a statement ends where Postgres ends it", async () => {
  const client = await (await database()).connect();
  const whole = [
    "select ';', 'it''s;', '\\' as \"a;\"\"b\";",
    "select E'\\';', e'a''\\';', E'a' -- ;\n '\\';';",
    "select $$;$$, $a$ $$; $b$; $a$, 1 as a$b$;",
    "select 1 -- ;\n\n + /* ; /* ; */ ; */ 1;",
    "select name'\\';",
    "create rule r as on insert to t do also (select 1; select 2);",
    "create or replace function f() returns int BEGIN ATOMIC select case when true then 1 end as end; select 2; END;",
    "create function begin() returns int return 1;",
    "begin;",
    "end;",
  ];
  const split = (sql, escapes) => statementsOf(sql, escapes).map(({ at, end }) => sql.slice(at, end));
  expect(split(`; ${whole.join(" ")} ; -- the end`, false)).toEqual(whole);
  for (const text of whole) {
    // Postgres refuses to prepare more or less than one statement.
    await client.query({ text, queryMode: "extended" });
    for (let end = 1; end < text.length; end++)
      expect(statementsOf(text.slice(0, end), false)).toMatchObject([{ awaits: expect.any(String) }]);
  }
  expect(split("select '\\';'; select 2;", true)).toEqual(["select '\\';';", "select 2;"]);
});

onTerminal("the prompt runs nothing but whole statements, and stops a paste at its first error", async () => {
  const db = await database(`${T}; insert into t select generate_series(1, 4)`);
  const app = project({ "handlers/h.ts": QUIET });
  const dev = devOnTerminal(app, db);
  const ids = () => db.column("select id from t order by id");
  await dev.next(/Type SQL/);
  await dev.type("delete from t\n\nwhere id = 1; select 6 * 7;\n", /DELETE \d[\s\S]*?(SELECT 1|error)/);
  expect(await ids()).toEqual([2, 3, 4]);
  await dev.next(new RegExp(`${db.name}@${new URL(db.url).host}/${db.name}=> `));

  await dev.type("delete from t\n", /needs its ;[\s\S]*-> /);
  await dev.type("\x03", /Dropped, and not run: delete from t/);
  await dev.type("delete from t \\g\ndelete from t;\n", /command of psql[\s\S]*Not run: the 1 statement/);
  await dev.type("select 1/0;\ndelete from t;\ndelete from t;", /Not run: the 2 statements/);
  await dev.type("select 1/0; with x as (select)\n", /by zero[\s\S]*-> /);
  await dev.type("delete from t;\n", /was not run[\s\S]*=> /);
  await dev.type("begin; delete from t; select 1/0; commit; delete from t;\n", /Type rollback;[\s\S]*=!> /);
  await dev.type(
    "rollback; set standard_conforming_strings = off; select '\\'; delete from t; --';\n",
    /SELECT 1/,
  );

  await dev.type("select pg_sleep(600);\n", /pg_sleep/);
  const mine = "from pg_stat_activity where datname = current_database() and pid <> pg_backend_pid()";
  await until(() => db.value(`select true ${mine} and wait_event = 'PgSleep'`));
  await dev.type("\x03", /canceling statement[\s\S]*=> /);

  await dev.type("begin; update t set v = 'cut';\n", /UPDATE 3[\s\S]*=\*> /);
  await db.sql(`select pg_terminate_backend(pid) ${mine} and query like 'update t set%'`);
  await dev.next(/lost its connection[\s\S]*=> /);
  await dev.type("delete from t;\n", /was not run[\s\S]*=> /);

  await dev.type("begin; delete from t;\n", /DELETE 3/);
  app.write("handlers/h.ts", QUIET);
  await dev.next(/transaction is open at the prompt[\s\S]*Watching/);
  // The worker that exited has put the terminal back as it found it, where Ctrl-C would stop dev.
  await dev.type("commit\n", /-\*> /);
  await dev.type("\x03", /Dropped, and not run: commit[\s\S]*=\*> /);
  await dev.type("commit\n\x04", /Dropped, and not run: commit\s+The open transaction was rolled back/);
  await dev.type("\x03", /SIGINT/);
  expect(await dev.exited).toMatchObject({ code: 0, output: expect.not.stringContaining("secret") });
  expect(await ids()).toEqual([2, 3, 4]);
});

onTerminal("an error shows the user's line, and none of Rowcall's frames or the row's values", async () => {
  const db = await database();
  const app = project({
    "lib/mail.ts": `export function send(): void {\n  throw new TypeError("no mail");\n}`,
    "handlers/h.ts": `import { send } from "../lib/mail.ts";
      export default { table: "t", retry: { attempts: 1 },
        when: ({ row }) => row.v !== "when" || row.a.b,
        handle({ row }, { db }) {
          if (row.v === "throw") send();
          if (row.v === "query") return db.query("insert into t values ($1)", [row.id]);
          db.query("select nothing");
        } };`,
  });
  const dev = devOnTerminal(app, db);
  await dev.next(/Type SQL/);
  const cases = [
    [
      "throw",
      /^ +lib\/mail.ts:2:\d+\s+TypeError: no mail\s+at .*mail.ts:2.*\s+at .*\(handlers\/h.ts:5:\d+\)/,
    ],
    ["when", /^ +handlers\/h.ts:3:\d+\s+TypeError: Cannot read/],
    ["query", /^ +handlers\/h.ts:6:\d+\s+duplicate key .*\(23505\)/],
    ["unawaited", /^ +handlers\/h.ts:7:\d+\s+column "nothing" does not exist/],
  ];
  for (const [at, [v, expected]] of cases.entries()) {
    await db.sql("insert into t values ($1, $2)", [918273640 + at, v]);
    await dev.next(/(dead letter|missing await).*\r\n/);
    expect(await dev.next(/[\s\S]*?=> /)).toMatch(expected);
  }
  await dev.type("\\q\n", /SIGINT/);
  expect((await dev.exited).output).not.toMatch(/node:|node_modules|src\/core|91827364/);
});

test("an error's text cannot drive the terminal, even from a frame", () => {
  let written = "";
  const error = { message: "\x1b[2J", stack: "Error\n    at f (file:///app/%1b[3J.ts:1:2)" };
  createLogger("info", { isTTY: true, write: (text) => (written += text) }).warn({ error }, "failed");
  expect(written).toContain("    /app/\\u001b[3J.ts:1:2\n    \\u001b[2J\n");
});

test("the embedded database follows schema.sql, is seeded once, and loses data only to --reset", async () => {
  const schema = (columns, more = "") =>
    `create table t (\n  id serial primary key,\n  ${columns}\n);\ncreate index by_id on t (id);\n${more}`;
  const app = project({
    "handlers/h.ts": handlerFile(`table: "t", handle: ({ row }, { log }) => log.info("saw " + row.id)`),
    "schema.sql": schema("v text"),
    "seed.sql": "insert into t default values;\n\ninsert into t (id)\nvalues (null);",
  });
  const rows = () => embeddedRows(app, "select * from t order by id");
  let dev = app.start("dev --no-types");
  let next = reader(dev);
  await next(/seed.sql:3: null value/);
  app.write("seed.sql", "insert into t (id, v) values (100 + (select count(*) from t), 'kept')");
  await next(/saw 100/);

  app.write(
    "schema.sql",
    schema("v text,\n  n numeric(3, 1) default 7", "create index on t (n);\nselect '🙂🙂' a\n1"),
  );
  await next(/schema.sql:9: syntax error/);
  app.write("schema.sql", schema("v text,\n  n numeric(3, 1) default 7", "create index on t (n);"));
  await next(/schema.sql:4: added the column n to t/);
  app.write("schema.sql", schema("w text,\n  n int default 7", "create index on t (n);"));
  await next(/schema.sql:3: t has no column w.* rename .*schema.sql:4: .*column n is as it was.*Watching/s);
  const kept = [{ id: 100, v: "kept", n: "7.0" }];
  expect(await rows()).toEqual(kept);

  expect(await app.run("dev --reset")).toMatchObject({ code: 1, stderr: expect.stringContaining("in use") });
  await dev.stop();
  dev = app.start("dev");
  await dev.says(/Wrote the row types/);
  expect(await rows()).toEqual(kept);
  expect((await dev.stop()).output).not.toContain("schema.sql");

  app.write("seed.sql", "insert into t (w) values ('fresh')");
  dev = app.start("dev --reset --no-types");
  next = reader(dev);
  await next(/saw 1"/);
  expect(await rows()).toEqual([{ id: 1, w: "fresh", n: 7 }]);
  await dev.stop();

  // An earlier version noted nothing of what it had run.
  const { root } = JSON.parse(app.read(".rowcall/postgres.json"));
  rmSync(resolve(app.dir, ".rowcall", root, "data/rowcall-dev.json"));
  app.write("schema.sql", "create table if not exists t (id serial primary key, w text, n int, late text)");
  await app.start("dev").says(/Wrote the row types/);
  expect(await rows()).toEqual([{ id: 1, w: "fresh", n: 7, late: null }]);
});

test("a named database is named aloud and never reset, and --seed runs both files on it at each start", async () => {
  const db = await database(`${T}; create table runs (file text)`);
  const schema = `create table if not exists t (id int primary key, v text, old text, extra int);
    alter table t drop column if exists old;
    insert into runs values ('schema')`;
  const app = project(
    { "handlers/h.ts": QUIET, "schema.sql": schema, "seed.sql": "insert into runs values ('seed')" },
    { DATABASE_URL: db.url },
  );
  const runs = () => db.column("select file from runs");
  expect(await app.run("dev --reset")).toMatchObject({
    code: 1,
    stderr: expect.stringContaining("Nothing was deleted"),
  });

  const dev = app.start("dev --seed");
  const next = reader(dev);
  await next(/Wrote the row types/);
  app.write("schema.sql", `-- Only a comment is new.\n${schema}`);
  await next(/Watching/);
  const { output } = await dev.stop();
  expect(output).toContain(`${db.name}@${new URL(db.url).host}/${db.name}`);
  expect(output).not.toContain("secret");
  expect(output.match(/schema.sql:[^"]*/g)).toEqual([
    "schema.sql:1: t has no column extra. To add it, run: alter table t add column extra int;",
  ]);
  expect(await runs()).toEqual(["schema", "seed"]);
  app.start("dev --seed --no-types");
  await expect.poll(runs).toEqual(["schema", "seed", "schema", "seed"]);
});

test("a save retries this worker's waiting events at once, and more saves use up no more attempts", async () => {
  const db = await database();
  const failing = (attempts) =>
    handlerFile(
      `table: "t", retry: { attempts: ${attempts}, backoffMs: 3_600_000 }, handle() { throw new Error("bug"); }`,
    );
  const app = project(
    { "handlers/h.ts": failing(3), "handlers/last.ts": failing(2), "handlers/dead.ts": failing(1) },
    { DATABASE_URL: db.url },
  );
  const retry = { backoffMs: 3_600_000 };
  await db.start(
    recorder({ name: "other", retry, handle: () => Promise.reject(new Error("theirs")) }).handler,
  );
  const attempts = (name) =>
    db.column(
      "select attempt from rowcall.failure join rowcall.handler h on h.id = handler_id where name = $1 order by at",
      [name],
    );
  const dev = app.start("dev --no-types");
  await dev.says(/Watching/);
  await db.sql("insert into t values (1)");
  await expect.poll(() => db.value("select count(*)::int from rowcall.failure")).toBe(4);

  for (const expected of [
    [1, 2],
    [1, 2, 2],
  ]) {
    app.write("handlers/h.ts", failing(3));
    await expect.poll(() => attempts("h"), { timeout: 15_000 }).toEqual(expected);
  }
  app.write("handlers/h.ts", QUIET);
  await expect.poll(() => db.status()).toMatchObject({ pending: 0, dead: 0 });
  expect(await Promise.all(["other", "last", "dead"].map(attempts))).toEqual([[1], [1, 2], [1]]);
  expect(dev.output).toMatch(/"h","msg":"Retrying 1 waiting event now/);
  expect(dev.output).toContain("rowcall dead retry --handler dead");
});

test.each(["commonjs", "module"])(
  "dev reloads on any file that a handler imports, in a %s project",
  async (type) => {
    const db = await database();
    const outside = project({
      "package.json": "{}",
      "word.ts": "export const word = ;",
      "more.ts": `export const more = "";`,
    });
    const app = project({
      "package.json": JSON.stringify({ type }),
      "tsconfig.json": JSON.stringify({
        compilerOptions: { paths: { shared: [join(outside.dir, "word.ts")] } },
      }),
      ".env.local": `DATABASE_URL=${db.url}\nWORD=a`,
      "words.json": `{ "word": "b" }`,
      "dist/word.js": `export const word = "c";`,
      "handlers/h.ts": QUIET,
    });
    const dev = app.start("dev --no-types --admin-port 0 --env-file .env.local");
    const next = reader(dev);
    await next(/Watching/);
    app.write(
      "handlers/h.ts",
      `import json from "../words.json"; import * as built from "../dist/word.js"; import { word } from "shared";
     import { more } from ${JSON.stringify(join(outside.dir, "more.ts"))};
     console.log("words:", process.env.WORD, json.word, built.word, word + more); ${QUIET}`,
    );
    await next(/did not start/);
    for (const [save, words] of [
      [() => outside.write("word.ts", `export const word = "d";`), "a b c d"],
      [() => app.write("dist/word.js", `export const word = "C";`), "a b C d"],
      [() => app.write("words.json", `{ "word": "B" }`), "a B C d"],
      [() => app.write(".env.local", `DATABASE_URL=${db.url}\nWORD=A`), "A B C d"],
      [() => outside.write("more.ts", `export const more = "e";`), "A B C de"],
    ]) {
      save();
      await next(new RegExp(`words: ${words}[^]*Watching`));
    }
  },
);

test("a change to schema.sql is never half applied or passed over, and an emptied table is seeded again", async () => {
  const base = `create table t (id serial primary key); create table notes (body text);
    alter table t enable row level security; alter table t no force row level security;
    insert into notes values ('a');`;
  const app = project({
    "handlers/h.ts": QUIET,
    "db/schema.sql": base,
    "seed.sql": "insert into t default values",
  });
  symlinkSync("db/schema.sql", join(app.dir, "schema.sql"));
  const dev = app.start("dev --no-types");
  const next = reader(dev);
  const count = async (table) => (await embeddedRows(app, `select from ${table}`)).length;
  await next(/Watching/);
  for (const unsafe of [
    base.replace("create table notes", "drop table notes; $&"),
    base.replace("'a'", "'b'"),
  ]) {
    app.write("db/schema.sql", unsafe);
    await next(/schema.sql:\d: this change needs the whole file.*--reset.*Watching/s);
    expect(await count("notes")).toBe(1);
  }
  app.write("db/schema.sql", base.replace("primary key", "$&, level int"));
  await next(/added the column level.*Watching/s);

  app.write("db/schema.sql", "drop table t; create table t (id serial primary key, fresh int)");
  await next(/Watching/);
  await expect.poll(() => embeddedRows(app, "select * from t")).toEqual([{ id: 1, fresh: null }]);

  app.write(".env", `DATABASE_URL=${(await database()).url}`);
  await next(/stays on the embedded one/);
});

test("with no record of what has run, a plain create table is compared with its table", async () => {
  const db = await database();
  const schema =
    "create table t (id int primary key, v text, extra int); create table u (); insert into t values (1)";
  const dev = project({ "handlers/h.ts": QUIET, "schema.sql": schema }, { DATABASE_URL: db.url }).start(
    "dev --seed --no-types",
  );
  await dev.says(/t has no column extra.*only its tables and columns were checked.*Watching/s);
  expect(await db.sql("select from t union all select from u")).toEqual([]);
});

test("dev leaves the retries of a handler that another worker runs too", async () => {
  const db = await database();
  const handle = () => Promise.reject(new Error("theirs"));
  await db.start(recorder({ name: "h", retry: { attempts: 2, backoffMs: 3_600_000 }, handle }).handler);
  await db.sql("insert into t values (1)");
  await expect.poll(() => db.status()).toMatchObject({ retrying: 1 });
  const app = project({ "handlers/h.ts": QUIET }, { DATABASE_URL: db.url });
  const dev = app.start("dev --no-types");
  await dev.says(/Watching/);
  app.write("handlers/h.ts", QUIET);
  await dev.says(/Not retrying 1 waiting event early/);
  expect(await db.status()).toMatchObject({ retrying: 1, dead: 0 });
});

test("dev waits for a missing file, ends a loop of reloads, and stops in the middle of one", async () => {
  const db = await database();
  const app = project(
    { "package.json": '{ "type": "module" }', "handlers/h.ts": QUIET },
    { DATABASE_URL: db.url },
  );
  const dev = app.start("dev --no-types");
  const next = reader(dev);
  await next(/Watching/);
  app.write(
    "handlers/h.ts",
    `import { writeFileSync } from "node:fs"; import state from "../state.json";
    export default { table: "t", retry: { backoffMs: 3_600_000 }, handle() { writeFileSync("state.json", String(state + 1)); throw new Error("no"); } };`,
  );
  await next(/did not start/);
  app.write("state.json", "1");
  await next(/Watching/);
  await db.sql("insert into t values (1)");
  await next(/state.json changes after every reload/);

  app.write(
    "rowcall.config.ts",
    `console.log("loading"); await new Promise((resolve) => process.once("disconnect", resolve)); export default {};`,
  );
  await next(/^loading\n/m);
  expect(await dev.stop()).toMatchObject({ code: 0 });
});

onTerminal("dev serves the SQL port, and says that its prompt does not use it", async () => {
  const [db, { api }] = [await database(), await stripeAccount()];
  const config = `import Stripe from "stripe"; import { stripeSource } from "rowcall/stripe";
    const client = new Stripe("${api.secretKey}", ${JSON.stringify(api.clientOptions)});
    export default { sources: [stripeSource({ client, collections: ["customers"] })] };`;
  const dev = devOnTerminal(withPackages(project({ "rowcall.config.ts": config })), db, "--sql-port 0");
  const port = await dev.next(/(?<=SQL port is at postgres:..127.0.0.1:)\d+(?=\/)/);
  await dev.says(/prompt goes straight to Postgres/);
  await (await db.connect(withUrl(db.url, { port }))).query("insert into stripe.customers default values");
  expect(api.all("customer")).toHaveLength(1);
});
