// Database URLs that were written for an ORM or another driver.
import pg from "pg";
import { expect, onTestFinished, test } from "vitest";
import { doctor, install, runOnce } from "../../src/index.ts";
import { database, recorder, withUrl } from "../support/database.ts";

const TENANT = `create table t (id int primary key, v text); create schema tenant; create schema "Shop";
  create table tenant.t (like t); create table "Shop".orders (id int)`;
const on = (table) => [recorder({ table }).handler];

function ownPool(connectionString) {
  const pool = new pg.Pool({ connectionString }).on("error", () => {});
  onTestFinished(() => pool.end());
  return pool;
}

test("a schema in the URL moves no handler, and install, a worker and doctor say how to follow it", async () => {
  const db = await database(TENANT);
  const config = { ...db.config, databaseUrl: `${db.url}?schema=tenant`, handlers: on("t") };
  const advice = /"t" means public\.t.*schema=tenant.*Write "tenant\.t".*"public\.t"/;
  expect((await install(config)).handlers).toEqual([{ name: "h", table: "public.t" }]);
  await runOnce(config);
  await runOnce({ ...config, install: false });
  expect(db.logged(advice)).toHaveLength(3);
  expect(await doctor(config)).toEqual([
    { level: "note", code: "schema_ignored", message: expect.stringMatching(advice) },
  ]);
});

test("the warning comes whenever the URL means another table, and only then", async () => {
  const db = await database(TENANT);
  const warnings = async (search, more) => {
    db.logs.length = 0;
    const databaseUrl = withUrl(db.url, { search });
    await install({ ...db.config, databaseUrl, handlers: on("t"), ...more });
    return db.logs.filter(({ code }) => code === "schema_ignored").map(({ msg }) => msg);
  };
  const one = (text) => [expect.stringContaining(text)];
  expect(await warnings("currentSchema=TENANT")).toEqual(one('Write "tenant.t"'));
  expect(await warnings("search_path=$user,%20tenant,public")).toEqual(one('Write "tenant.t"'));
  expect(await warnings("", { pool: ownPool(`${db.url}?schema=tenant`) })).toEqual(one("schema=tenant"));
  expect(
    await warnings("schema=tenant", { handlers: on("tenant.t"), tables: { t: { omit: ["v"] } } }),
  ).toEqual(one('tables["t"]'));
  expect(await warnings("schema=public&connection_limit=1&pgbouncer=true")).toEqual([]);
  expect(await warnings("schema=tenant", { handlers: on("public.t") })).toEqual([]);
  expect(await warnings("search_path=absent,public")).toEqual([]);
  expect(await warnings("schema=tenant&options=-c%20search_path%3Dtenant")).toEqual([]);
});

test("a table that only the URL's schema has is pointed to", async () => {
  const db = await database(TENANT);
  await expect(
    install({ databaseUrl: `${db.url}?schema=Shop`, handlers: on("orders") }),
  ).rejects.toMatchObject({
    code: "no_such_table",
    message: expect.stringMatching(/schema=Shop.*Write '"Shop"\.orders'/),
  });
});

test("a URL that pg cannot use is refused with the form to give instead", async () => {
  const db = await database();
  const rest = db.url.replace(/^\w+:/, "");
  for (const [config, advice] of [
    [{ databaseUrl: `prisma:${rest}` }, /Prisma.*direct/],
    [{ pool: ownPool(`prisma+postgres:${rest}`) }, /pool's.*Prisma.*direct/],
    [{ databaseUrl: `jdbc:postgresql:${rest}` }, /Take "jdbc:" off/],
    [{ databaseUrl: `${db.url}?ssl=require` }, /Write sslmode=verify-full/],
    [{ databaseUrl: `${db.url}?sslmode=verify-full&sslrootcert=system` }, /sslrootcert=system.*Take it out/],
  ]) {
    const error = await install({ ...config, handlers: on("t") }).catch((error) => error);
    expect.soft(error).toMatchObject({ code: "invalid_url", message: expect.stringMatching(advice) });
    expect.soft(String(error.message)).not.toContain("secret");
  }
});
