// A process can have two copies of the package, as when the CLI's is ES modules and a handler's is CommonJS.
import { createRequire } from "node:module";
import { expect, test } from "vitest";
import * as esModules from "../../src/index.ts";
import { database, until } from "../support/database.ts";
import { stripeAccount, syncing, twilioAccount } from "../support/sources.ts";
import { USERS } from "../support/two-way.ts";

const commonJs = (entry) => createRequire(import.meta.url)(`../../dist/commonjs/${entry}.cjs`);
const [own, other] = [{ ...esModules }, commonJs("index")];

const ERRORS = {
  RowcallError: ["code", "message"],
  PermanentError: ["message"],
  RetryAfterError: [1],
  RefusedError: ["message", { status: 400 }],
};
const classesOf = (value, copy) => Object.keys(ERRORS).filter((name) => value instanceof copy[name]);

test.each(Object.entries(ERRORS))("one copy's %s is an instance of the other's", (name, args) => {
  const expected = name === "RefusedError" ? ["PermanentError", name] : [name];
  expect(other[name]).not.toBe(own[name]);
  expect(classesOf(new other[name](...args), own)).toEqual(expected);

  class Subclass extends own[name] {}
  expect(classesOf(new Subclass(...args), other)).toEqual(expected);
  expect([new Subclass(...args), new own[name](...args)].map((error) => error instanceof Subclass)).toEqual([
    true,
    false,
  ]);
});

test("nothing else is an instance of those classes", () => {
  const others = [null, undefined, "text", Object.assign(new Error(), { name: "RowcallError" })];
  expect(others.flatMap((value) => classesOf(value, own))).toEqual([]);
});

test("a worker obeys the errors that the other copy's handler throws", async () => {
  const db = await database();
  const attempts = [];
  const handler = other.defineHandler({
    name: "h",
    table: "t",
    retry: { backoffMs: 3_600_000 },
    handle({ attempt }) {
      attempts.push(attempt);
      throw attempt === 1 ? new other.RetryAfterError(1) : new other.PermanentError("no");
    },
  });
  await db.start(handler);
  await db.sql("insert into t values (1)");
  await until(async () => (await own.listDeadLetters(db.config)).length > 0);
  expect(attempts).toEqual([1, 2]);
});

test.each([
  ["the worker's", (account) => account.source],
  ["the handlers'", ({ client }) => commonJs("stripe").stripeSource({ client, requestsPerSecond: 10_000 })],
])("the other copy's mutate and stripeSync work on a source from %s copy", async (_, sourceOf) => {
  const account = await stripeAccount();
  const source = sourceOf(account);
  const rig = await syncing(
    { ...account, source },
    "t",
    `${USERS.schema}; create table t (id int primary key)`,
  );
  const refusals = [];
  const creating = other.defineHandler({
    name: "create",
    table: "t",
    async handle(_, ctx) {
      const stripe = other.mutate(source, ctx);
      await stripe.create("products", {}).catch((error) => refusals.push(classesOf(error, other)));
      await stripe.create("products", { name: "Racket" });
    },
  });
  const sync = commonJs("handlers").stripeSync({
    name: "h",
    source,
    stripeId: "stripe_id",
    ...USERS.mapping,
  });
  await rig.start({ handlers: [creating, sync] });
  await rig.db.sql("insert into t values (1); insert into users (email) values ('ada@example.com')");
  await rig.idle();

  expect(refusals).toEqual([["PermanentError", "RefusedError"]]);
  expect(await rig.db.column("select name from stripe.products")).toEqual(["Racket"]);
  expect(await rig.db.sql("select stripe_id as id, email from users")).toEqual(
    rig.api.all("customer").map(({ id, email }) => ({ id, email })),
  );
});

test("the other copy's twilioSend sends a text, which its source then stores", async () => {
  const account = await twilioAccount();
  const { client } = account;
  const source = commonJs("twilio").twilioSource({ client, pollMs: 100, requestsPerSecond: 10_000 });
  const outbox = `create table outbox (id int primary key, "to" text, body text, sid text, send_started_at timestamptz)`;
  const { db, start } = await syncing({ ...account, source }, "outbox", outbox);
  const send = commonJs("handlers").twilioSend({ name: "h", client, table: "outbox", from: "+15005550006" });
  await start({ handlers: [send], wait: false });
  await db.sql("insert into outbox values (1, '+15005550001', 'hello')");
  await expect
    .poll(() => db.column("select m.body from outbox o join twilio.message m on m.id = o.sid"))
    .toEqual(["hello"]);
});
