// How one release's schema gives way to another's. test/system/upgrade.test.ts has the real releases.
import { execFileSync } from "node:child_process";
import { createHash } from "node:crypto";
import { cpSync, readFileSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { RELEASE } from "../src/core/install/release.ts";
import { doctor, install, renameHandler, runOnce } from "../src/index.ts";
import { database, gate, recorder, until, withUrl } from "./support/database.ts";
import { launch, project, ROOT } from "./support/project.ts";

const read = (path) => readFileSync(join(ROOT, path), "utf8");
const NEXT_MIGRATION = "sql/migrations/900_next.sql";
const LATER = { "sql/revision": `${RELEASE.revision + 1}` };

/** A copy of the built package with some files changed, and a function that runs its `rowcall install`. */
function release(db, version, files) {
  const copy = project();
  for (const folder of ["dist", "scripts", "sql", "src"])
    cpSync(join(ROOT, folder), join(copy.dir, folder), { recursive: true });
  symlinkSync(join(ROOT, "node_modules"), join(copy.dir, "node_modules"));
  copy.write("package.json", JSON.stringify({ ...JSON.parse(read("package.json")), version }));
  copy.write("handlers/h.js", `export default { table: "t", handle() {} }`);
  for (const [path, content] of Object.entries(files)) copy.write(path, content);
  execFileSync(process.execPath, ["scripts/inline.mjs"], { cwd: copy.dir });
  return async (...flags) => {
    const args = ["dist/src/cli/main.js", "install", ...flags];
    const result = await launch(process.execPath, args, { cwd: copy.dir, env: { DATABASE_URL: db.url } })
      .exited;
    expect(result).toMatchObject({ code: 0 });
    return result.stdout;
  };
}

const answering = (answer) => ({
  "sql/functions/answer.sql": `create or replace function rowcall.answer() returns int language sql as $$ select ${answer} $$;`,
});

test("a release follows its release candidate, and its migration runs once", async () => {
  const db = await database();
  await release(db, "9.0.0-rc.1", { ...LATER, ...answering(1) })();
  const final = release(db, "9.0.0", {
    ...LATER,
    ...answering(2),
    [NEXT_MIGRATION]: "create table rowcall.next (id int primary key);",
  });
  await final();
  expect(await final()).toContain("already in place");
  expect(await db.value("select rowcall.answer()")).toBe(2);
});

test("a migration that is not marked breaking leaves older workers running, and they leave its functions alone", async () => {
  const db = await database();
  const { handler, ids } = recorder();
  const worker = await db.start(handler);
  const migration = "create index on rowcall.failure (handler_id); alter table rowcall.cursor add note text;";
  await release(db, "9.0.0", { ...LATER, ...answering(1), [NEXT_MIGRATION]: migration })();
  await db.sql("insert into t values (1)");
  await worker.idle();
  await worker.stop();

  await db.sql("insert into t values (2)");
  const options = { ...db.config, handlers: [handler] };
  await runOnce(options);
  await runOnce({ ...options, install: false });
  expect([ids(), await db.value("select rowcall.answer()")]).toEqual([[1, 2], 1]);
  expect(await doctor(options)).toMatchObject([
    { level: "note", code: "newer_release", message: expect.stringContaining("9.0.0") },
  ]);
});

test("a breaking migration stops an older worker, which keeps its lease until its call has ended", async () => {
  const db = await database();
  const { opened, open } = gate();
  const signals = [];
  const { handler, ids } = recorder({ handle: (_, { signal }) => signals.push(signal) && opened });
  const worker = await db.start(handler, { leaseMs: 3000 });
  await db.sql("insert into t values (1)");
  await until(() => signals.length > 0);
  await release(db, "9.0.0", { ...LATER, [NEXT_MIGRATION]: "-- breaking\nselect;" })();
  const then = await db.value("select now()");
  await until(() =>
    db.value("select expires_at > $1::timestamptz + interval '4.5 s' from rowcall.worker", [then]),
  );
  open();
  await expect(worker.done).rejects.toMatchObject({ code: "schema_too_new" });
  expect([ids(), signals.map(({ aborted }) => aborted)]).toEqual([[1], [false]]);
});

test("a release can change what its functions return, and plan with what it has just migrated", async () => {
  const db = await database();
  const role = `${db.name}_monitor`;
  await install({ ...db.config, handlers: [recorder().handler] });
  await db.admin(`create role ${role} login password 'secret'`);
  await db.sql(`grant usage on schema rowcall to ${role}; grant select on rowcall.status to ${role};
    create view mine as select name from rowcall.status`);

  const changed = (path, ...edits) => ({
    [path]: edits.reduce((text, [from, to]) => text.replace(from, to), read(path)),
  });
  const later = release(db, "9.0.0", {
    ...LATER,
    [NEXT_MIGRATION]: "alter table rowcall.handler add note text;",
    ...changed("dist/src/core/install/registry.js", ["select h.id,", "select h.note, h.id,"]),
    ...changed(
      "sql/functions/commands/backlog.sql",
      ["workers int", "workers int, note text"],
      ["as workers", "as workers, min(h.note)"],
    ),
  });
  const script = await later("--dry-run");
  await expect(db.sql("select note from rowcall.handler")).rejects.toThrow("does not exist");
  await db.sql(script);
  expect(await later()).toContain("already in place");

  expect(await db.sql("select note from rowcall.backlog()")).toEqual([{ note: null }]);
  expect(await db.column("select proname from pg_proc where proname like 'backlog%'")).toEqual(["backlog"]);
  expect(await db.column("select name from mine")).toEqual(["h"]);
  const monitor = await db.connect(withUrl(db.url, { username: role }));
  expect((await monitor.query("select name from rowcall.status")).rows).toEqual([{ name: "h" }]);
});

test("where a handler began can still be read when the cursor has gained a column", async () => {
  const db = await database();
  const [before, after] = [recorder(), recorder({ name: "g" })];
  await install({ ...db.config, handlers: [before.handler] });
  await db.sql("insert into t values (1)");
  await install({ ...db.config, handlers: [after.handler] });
  await db.sql("insert into t values (2); alter table rowcall.cursor add note text");
  await renameHandler("h", "g", db.config);
  await runOnce({ ...db.config, handlers: [after.handler] });
  expect(after.ids().sort()).toEqual([1, 2]);
});

test("functions from an earlier release stop a worker that may not install, and doctor names them", async () => {
  const db = await database();
  await release(db, "0.1.9", { "sql/revision": `${RELEASE.revision - 1}`, ...answering(1) })();
  const options = { ...db.config, handlers: [recorder().handler] };
  const refusal = { code: "schema_too_old", message: expect.stringMatching(/0\.1\.9.*rowcall install/) };
  await expect(runOnce({ ...options, install: false })).rejects.toMatchObject(refusal);
  expect(await doctor(options)).toEqual([{ level: "problem", ...refusal }]);
  await install(options);
  expect([await doctor(options), await db.value("select to_regproc('rowcall.answer')")]).toEqual([[], null]);
});

test("no migration keeps writers waiting while it goes through the log", async () => {
  const db = await database();
  const [first, ...later] = RELEASE.migrations;
  await db.sql(
    `${first}; insert into rowcall.event (stream, table_id, op) select 1, 1, 'i' from generate_series(1, 100)`,
  );
  const stallsWriters = async (migrations) => {
    const client = await db.connect();
    await client.query(`begin; ${migrations.join("\n")}`);
    const { rows } = await client.query(`select seq_scan + idx_scan > 0 and exists (
        select from pg_locks where pid = pg_backend_pid() and relation = relid and mode ~ '^(Share|ShareRowExclusive|Exclusive|AccessExclusive)Lock$'
      ) as stalls from pg_stat_xact_user_tables where relid = 'rowcall.event'::regclass`);
    await client.query("rollback");
    return rows[0].stalls;
  };
  expect(await stallsWriters(later)).toBe(false);
  expect(await stallsWriters(["alter table rowcall.event add note text;"])).toBe(false);
  for (const slow of [
    "create index on rowcall.event (at);",
    "alter table rowcall.event alter table_id type bigint;",
  ])
    expect(await stallsWriters([...later, slow])).toBe(true);
});

test("a released migration is never edited", () => {
  const hashes = RELEASE.migrations.map((text) =>
    createHash("sha256").update(text).digest("hex").slice(0, 16),
  );
  expect(hashes.slice(0, 1)).toEqual(["3245f2d07a7379f0"]);
});
