import { readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { database } from "./support/database.ts";
import { project, ROOT, typeCheck, withPackages } from "./support/project.ts";

const TSCONFIG = readFileSync(join(ROOT, "templates/tsconfig.json"), "utf8");
const SCHEMA = `create type mood as enum ('glad', 'so "so"'); create domain cents as int; create schema "Shop";
  create table users (id bigint primary key, email text not null, age int, price numeric not null, owed cents not null, ok boolean not null,
    mood mood not null, moods mood[] not null, tags text[] not null, bigs bigint[] not null, days date[] not null, seen timestamptz,
    photo bytea not null, prefs jsonb not null, spot point not null, "createdAt" timestamp not null, password text);
  create table "Shop"."Order Items" (id int primary key)`;

const PRELUDE = `import { defineHandler, mutate, type Tables } from "rowcall";
  type Equal<A, B> = (<T>() => T extends A ? 1 : 2) extends <T>() => T extends B ? 1 : 2 ? true : false;
  const same = <Wanted>() => <Actual>(_value: Actual, ..._proof: Equal<Wanted, Actual> extends true ? [] : [never]) => {};`;

const GENERATED = `${PRELUDE}
  import type { Json } from "./tables.d.ts";
  defineHandler({ table: "users", columns: ["email"], order: { by: ["mood"] }, on: ["insert", "update"], handle(event) {
    same<{
      id: string; email: string; age: number | null; price: string; owed: number; ok: boolean; mood: "glad" | 'so "so"'; moods: string;
      tags: string[]; bigs: string[]; days: Date[]; seen: Date | null; photo: Buffer; prefs: Json; spot: { x: number; y: number }; createdAt: Date;
    }>()(event.row);
    same<"insert" | "update">()(event.op);
    if (event.op === "update") same<Tables["public.users"]>()(event.old);
    else same<null>()(event.old);
    // @ts-expect-error: it is omitted from the log
    event.row.password;
    // @ts-expect-error: the check itself can fail
    same<number>()(event.row.id);
  } });
  defineHandler({ table: '"Shop"."Order Items"', on: ["truncate", "delete"], when: ({ row }) => row?.id === 1, handleBatch(events) {
    same<({ id: number } | null)[]>()(events.map(({ row }) => row));
  } });
  // @ts-expect-error: no such column
  defineHandler({ table: "public.users", on: ["update"], columns: ["emial"], handle() {} });
  // @ts-expect-error: no such column
  defineHandler({ table: "public.users", order: { by: ["emial"] }, handle() {} });
  // @ts-expect-error: no such table
  defineHandler({ table: "usres", handle() {} });
  defineHandler({ table: String(process.env.TABLE), handle: ({ row }) => row.anything });`;

const SHIPPED = `${PRELUDE}
  import { stripeSource } from "rowcall/stripe";
  import { twilioSource } from "rowcall/twilio";
  defineHandler({ table: "any_table", handle: ({ row }) => row.anything });
  defineHandler({ table: "twilio.message", handle({ row }) {
    same<Date | null>()(row.date_sent);
    same<number | null>()(row.num_media);
  } });
  // @ts-expect-error: no such column
  defineHandler({ table: "stripe.invoices", handle: ({ row }) => row.totl });

  const stripe = mutate(stripeSource({ client: null as never }));
  same<string | null>()((await stripe.create("prices", { currency: "usd", unit_amount: 1 })).unit_amount);
  const [result] = await stripe.update("customers", [{ id: "cus_1", name: "a" }]);
  if (result?.ok) same<string | null>()(result.row.email);
  // @ts-expect-error: a product needs a name
  stripe.create("products", {});
  // @ts-expect-error: a price cannot be deleted
  stripe.delete("prices", "price_1");
  // @ts-expect-error: a text can only be redacted
  mutate(twilioSource({ client: null as never })).update("message", { id: "SM1", body: "other" });`;

test("generated types check rows, columns, order and the table's name, and --check fails on drift", async () => {
  const db = await database(SCHEMA);
  const files = {
    "tsconfig.json": TSCONFIG,
    "rowcall.config.ts": `export default { tables: { users: { omit: ["password"] } } }`,
    "handlers/check.ts": GENERATED,
  };
  const app = withPackages(project(files, { DATABASE_URL: db.url }));
  expect(await app.run("types --check")).toMatchObject({ code: 1 });
  await app.run("types");
  expect(await typeCheck(app)).toMatchObject({ code: 0, output: "" });

  const [checked, printed, clobbering] = await Promise.all(
    ["types --check", "types --out -", "types --out tsconfig.json"].map((args) => app.run(args)),
  );
  expect([checked.code, printed.stdout, clobbering.code]).toEqual([0, app.read("handlers/tables.d.ts"), 1]);
  await db.sql("alter table users alter age set not null");
  expect(await app.run("types --check")).toMatchObject({
    code: 1,
    stderr: expect.stringContaining("Run `rowcall types`"),
  });
});

test("synced tables and mutations have their types with nothing generated", async () => {
  const app = withPackages(project({ "tsconfig.json": TSCONFIG, "check.ts": SHIPPED }));
  expect(await typeCheck(app)).toMatchObject({ code: 0, output: "" });
});
