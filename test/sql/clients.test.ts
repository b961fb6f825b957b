import { eq, sql } from "drizzle-orm";
import { drizzle } from "drizzle-orm/node-postgres";
import { bigint, boolean, jsonb, pgSchema, pgTable, text } from "drizzle-orm/pg-core";
import postgres from "postgres";
import { expect, onTestFinished, test } from "vitest";
import { database, range, until, withUrl } from "../support/database.ts";
import { filesIn, project, withPackages } from "../support/project.ts";
import { stripeAccount, writesOf } from "../support/sources.ts";
import { failure, holding, stripePort } from "../support/sql-port.ts";
import { certificate, psql } from "../support/wire.ts";

test("the manual's statements, grants and settings work with the CLI and psql", async () => {
  const files = filesIn("docs/sql-writes.md");
  const [db, { api }, { cert, key }] = [await database(""), await stripeAccount(), certificate()];
  const config = files["rowcall.config.ts"].replace(
    "export default defineConfig({",
    `import Stripe from "stripe"; import { stripeSource } from "rowcall/stripe";
    const client = new Stripe("${api.secretKey}", ${JSON.stringify(api.clientOptions)});
    $& sources: [stripeSource({ client, collections: ["customers"] })],`,
  );
  const app = withPackages(
    project({ "rowcall.config.ts": config, "server.crt": cert, "server.key": key }, { DATABASE_URL: db.url }),
  );
  const [, port] = await app
    .start("run --sql-port 0")
    .says(new RegExp(`The SQL port is at postgres://localhost:(\\d+)/${db.name}`));
  const url = withUrl(db.url, { port, search: "sslmode=require" });

  expect(await psql(url, [], files["writes.sql"])).toEqual({
    code: 0,
    stdout: expect.stringMatching(/^(cus_\w+)\nINSERT 0 1\nUPDATE 1\n\1\|t\nDELETE 1\n$/),
    stderr: "",
  });
  expect(await db.sql("select name, metadata from stripe.customers")).toEqual([
    { name: "Ada", metadata: { plan: "pro" } },
  ]);

  await db.admin(
    `create role ${db.name}_app login password 'secret'`,
    files["grants.sql"].replaceAll("to app", `to ${db.name}_app`),
  );
  const { stdout, stderr } = await psql(
    withUrl(url, { username: `${db.name}_app` }),
    [],
    files["writes.sql"],
  );
  expect([stdout, stderr]).toEqual([
    expect.stringContaining("UPDATE 1"),
    expect.stringContaining("permission denied"),
  ]);
  expect((await psql(withUrl(url, { search: "sslmode=disable" }), ["select"])).stderr).toContain("needs TLS");
  expect((await psql(db.url, ["delete from stripe.customers"])).stderr).toContain("--sql-port");
});

test("psql copies through the port, and its Ctrl-C tells of the write that was out", async () => {
  const { api, url } = await stripePort({ schema: "create table public.customers (name text)" });
  const line = "delete from stripe.customers\n";
  expect(
    await psql(url, ["copy public.customers from stdin", "copy public.customers to stdout"], line),
  ).toMatchObject({ stdout: `COPY 1\n${line}` });
  const { held } = holding(api);
  const running = psql(url, ["insert into stripe.customers default values"]);
  await until(() => held.length > 0);
  running.child.kill("SIGINT");
  expect((await running).stderr).toContain("The outcome is unknown for the new row.");
});

test("postgres.js pipelines writes among its other queries", async () => {
  const { api, url } = await stripePort({ schema: "create table public.customers (name text)" });
  const db = postgres(url, {
    max: 1,
    connection: { search_path: "stripe", default_transaction_isolation: "read committed" },
  });
  onTestFinished(() => db.end());
  const results = await Promise.allSettled(
    range(6).flatMap((n) => [
      db`insert into customers ${db({ email: n === 4 ? "bad" : `${n}@example.com`, metadata: db.json({ n }) })} returning metadata`,
      db`insert into public.customers values (${n}) returning name`,
    ]),
  );
  expect(results.map(({ value, reason }) => reason?.code ?? value[0])).toEqual(
    range(6).flatMap((n) => [n === 4 ? "23514" : { metadata: { n: String(n) } }, { name: String(n) }]),
  );
  const counts = await db.begin((tx) => [
    tx`update customers set balance = ${5} where email < ${"3"}`,
    tx`delete from customers where balance = ${0}`,
  ]);
  expect(counts.map(({ command, count }) => `${command} ${count}`)).toEqual(["UPDATE 2", "DELETE 3"]);
  const pages = [];
  await db`update customers set name = email returning name`.cursor(
    1,
    (page) => void pages.push(page.length),
  );
  expect(pages).toEqual([1, 1]);
  expect(
    api
      .all("customer")
      .map(({ name }) => name)
      .sort(),
  ).toEqual(["1@example.com", "2@example.com"]);
});

test("Drizzle inserts, updates and deletes", async () => {
  const { api, client } = await stripePort({
    schema:
      "create table public.users (email text, nick text); insert into public.users values ('a@example.com', 'Ada')",
  });
  const users = pgTable("users", { email: text(), nick: text() });
  const customers = pgSchema("stripe").table("customers", {
    id: text(),
    email: text(),
    name: text(),
    created: bigint({ mode: "number" }),
    metadata: jsonb(),
    deleted: boolean().default(false),
  });
  const db = drizzle(client);
  const made = await db
    .insert(customers)
    .values([{ email: "a@example.com", metadata: { a: "1" } }, { name: "Bo" }])
    .onConflictDoNothing()
    .returning();
  expect(made).toEqual(
    made.map(({ id }) => ({
      id,
      deleted: false,
      ...Object.fromEntries(
        ["email", "name", "created", "metadata"].map((field) => [field, api.get(id)[field]]),
      ),
    })),
  );
  expect(
    await db
      .update(customers)
      .set({ name: sql`${users.nick}` })
      .from(users)
      .where(eq(users.email, customers.email))
      .returning({ name: customers.name, nick: users.nick }),
  ).toEqual([{ name: "Ada", nick: "Ada" }]);
  await db.transaction((tx) =>
    tx
      .update(customers)
      .set({ ...made[1], name: "Cy" })
      .where(eq(customers.id, made[1].id)),
  );
  expect((await db.delete(customers).where(eq(customers.id, made[0].id))).rowCount).toBe(1);
  expect(api.all("customer")).toMatchObject([{ name: "Cy" }]);
  const upsert = db
    .insert(customers)
    .values({ name: "Di" })
    .onConflictDoUpdate({ target: customers.id, set: { name: "Di" } });
  expect((await failure(upsert)).cause.code).toBe("0A000");
  expect(writesOf(api)).toHaveLength(5);
});
