import { expect, test } from "vitest";
import { database } from "../support/database.ts";
import { handlerFile, project } from "../support/project.ts";

test("ten rows of 20 MB arrive whole in a worker whose heap cannot hold them all", async () => {
  const db = await database("create table t (id int primary key, v text); create table sums (sum text)");
  const handle = `({ row }, { db }) => db.query("insert into sums values ($1)", [process.getBuiltinModule("crypto").createHash("md5").update(row.v).digest("hex")])`;
  const app = project(
    { "handlers/h.ts": handlerFile(`table: "t", handle: ${handle}`) },
    { DATABASE_URL: db.url },
  );
  await app.run("install");
  await db.sql("insert into t select n, repeat(md5(n::text), 655360) from generate_series(1, 10) n");
  expect(await app.run("run --once", { NODE_OPTIONS: "--max-old-space-size=128" })).toMatchObject({
    code: 0,
  });
  expect(await db.column("select sum from sums order by 1")).toEqual(
    await db.column("select md5(v) from t order by 1"),
  );
});
