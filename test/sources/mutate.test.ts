import Stripe from "stripe";
import { expect, test } from "vitest";
import { defineHandler, listDeadLetters, mutate, PermanentError, RefusedError } from "../../src/index.ts";
import { gate, range, recorder, T, until } from "../support/database.ts";
import { HOUR_AGO, stripeAccount, syncing, twilioAccount, writesOf } from "../support/sources.ts";

async function rigOf(options, handlers) {
  const rig = await syncing(
    await stripeAccount({ collections: ["customers", "prices", "subscriptions"], ...options }),
    "stripe.customers",
    T,
  );
  rig.api.webhookUrl = rig.webhookUrl;
  await rig.start({ handlers: handlers?.(rig) });
  return Object.assign(rig, { stripe: mutate(rig.source, rig.db.config) });
}
const creating =
  (options, params = () => ({ name: "once" })) =>
  ({ source }) => [
    recorder({
      retry: { backoffMs: 5 },
      ...options,
      handle: (event, ctx) =>
        mutate(source, ctx)
          .create("customers", params(event))
          .then(() => options.handle?.(event)),
    }).handler,
  ];
/** The SDK tries once more by itself after a reset. */
const loseAnswers = (api, times = 2) => {
  api.intercept = ({ method }, proceed) =>
    method !== "GET" && times-- > 0 ? proceed().then(() => "reset") : proceed();
};

test("a record is created, updated and deleted, with its row there on return and one event for each", async () => {
  const rig = await rigOf();
  const { api, db, stripe } = rig;
  const created = await stripe.create("customers", { name: "a", metadata: { plan: "gold" } });
  expect(await db.sql("select * from stripe.customers")).toEqual([created]);
  const { id } = created;
  expect(await stripe.update("customers", { id, name: "b" })).toMatchObject({
    name: "b",
    metadata: { plan: "gold" },
  });
  expect(await stripe.delete("customers", id)).toMatchObject({ name: "b", deleted: true });
  await rig.pass("feed");
  expect([rig.fired(), api.all("customer")]).toEqual([[`insert ${id}`, `update ${id}`, `update ${id}`], []]);
});

test("deleting a subscription cancels it, and changing an old record that was never imported fires an update", async () => {
  const rig = await rigOf();
  const { api, stripe } = rig;
  const { id: customer } = api.add("customer", { created: HOUR_AGO });
  const { id } = await stripe.create("subscriptions", { customer });
  expect(await stripe.delete("subscriptions", id)).toMatchObject({ status: "canceled", deleted: false });
  await stripe.update("customers", { id: customer, name: "changed" });
  await rig.idle();
  expect(rig.fired()).toEqual([`update ${customer}`]);
});

test("a refusal is a typed error with the provider's message, and leaves the table as it was", async () => {
  const { db, stripe } = await rigOf();
  const before = await stripe.create("customers", { email: "a@example.com" });
  const error = await stripe
    .update("customers", { id: before.id, email: "nope", name: "changed" })
    .catch((thrown) => thrown);
  expect(error).toBeInstanceOf(RefusedError);
  expect(error).toMatchObject({
    message: "Invalid email address: nope",
    status: 400,
    code: "email_invalid",
    param: "email",
  });
  expect(await db.sql("select * from stripe.customers")).toEqual([before]);
  await expect(stripe.delete("prices", "price_1")).rejects.toMatchObject({ code: "not_writable" });
  await expect(stripe.create("custmers", {})).rejects.toThrow("Did you mean customers?");
  await expect(stripe.update("customers", { name: "no id" })).rejects.toMatchObject({
    code: "invalid_option",
  });
});

test("several records give a result for each, and share the source's rate limit", async () => {
  const { stripe } = await rigOf({ requestsPerSecond: 25 });
  const before = Date.now();
  const results = await stripe.create(
    "customers",
    range(10).map((n) => ({ email: n === 2 ? "bad" : `${n}@example.com` })),
  );
  expect(Date.now() - before).toBeGreaterThanOrEqual(9 * 40 - 5);
  expect(results.slice(0, 3)).toMatchObject([
    { ok: true, row: { email: "1@example.com" } },
    { ok: false, error: { param: "email" } },
    { ok: true, row: { email: "3@example.com" } },
  ]);
});

test("a mutation can wait for handlers, within a time limit, even if its webhook wrote the row first", async () => {
  const { opened, open } = gate();
  const { handler, events } = recorder({
    table: "stripe.customers",
    async handle({ row }) {
      if (row.name === "doomed") throw new PermanentError("no");
      await opened;
    },
  });
  const { api, db, stripe } = await rigOf({}, () => [handler]);
  const waitFor = ["h"];
  await expect(
    stripe.create("customers", { name: "slow" }, { waitFor, timeoutMs: 200 }),
  ).rejects.toMatchObject({ code: "wait_timeout" });
  await expect(stripe.create("customers", { name: "doomed" }, { waitFor })).rejects.toMatchObject({
    code: "handler_failed",
  });

  api.intercept = async ({ method }, proceed) => {
    const reply = await proceed();
    if (method === "POST")
      await until(() => db.value("select true from stripe.customers where id = $1", [reply.body.id]));
    return reply;
  };
  await expect(
    stripe.create("customers", { name: "early" }, { waitFor, timeoutMs: 200 }),
  ).rejects.toMatchObject({ code: "wait_timeout" });
  open();
  await stripe.create("customers", { name: "awaited" }, { waitFor });
  expect(events.map(({ row }) => row.name)).toContain("awaited");
  const writes = writesOf(api).length;
  await expect(stripe.create("prices", {}, { waitFor })).rejects.toThrow("watches stripe.customers");
  expect(writesOf(api)).toHaveLength(writes);
});

test("in a handler, a retry creates nothing twice, even with other parameters or a rolled-back transaction", async () => {
  const handle = ({ attempt }) => attempt < 3 && Promise.reject(new Error("afterwards"));
  const { api, db } = await rigOf(
    {},
    creating({ transaction: true, handle }, ({ attempt }) => ({ name: `attempt ${attempt}` })),
  );
  await db.sql("insert into t values (1), (2)");
  await until(async () => (await db.status()).pending === 0);
  expect(await db.column("select name from stripe.customers")).toEqual(["attempt 1", "attempt 1"]);
  expect(writesOf(api)).toHaveLength(2);
});

test("two calls in one event are two mutations", async () => {
  const { api, db, worker } = await rigOf({}, ({ source }) => [
    recorder({
      handle: (_, ctx) => Promise.all([1, 2].map(() => mutate(source, { ...ctx }).create("customers", {}))),
    }).handler,
  ]);
  await db.sql("insert into t values (1)");
  await worker.idle();
  expect(api.all("customer")).toHaveLength(2);
});

test("when the answer is lost, the retry sends the same request with the same key", async () => {
  const { api, db } = await rigOf(
    {},
    creating({}, ({ attempt }) => ({ name: `attempt ${attempt}` })),
  );
  loseAnswers(api);
  await db.sql("insert into t values (1)");
  await until(async () => (await db.status()).pending === 0);
  expect(api.all("customer")).toMatchObject([{ name: "attempt 1" }]);
  expect(writesOf(api)).toHaveLength(3);
});

test.each(["a stored 500", "an expired key"])(
  "after %s, the write is found in the events rather than repeated",
  async (fault) => {
    const { api, db } = await rigOf({}, creating({ retry: { backoffMs: 3_600_000 } }));
    api.webhookUrl = undefined;
    api.intercept = ({ method }, proceed) =>
      method === "POST"
        ? proceed().then(() => ({ status: 500, body: { error: { type: "api_error", message: "oops" } } }))
        : proceed();
    if (fault === "an expired key") api.now = () => Date.now() - 25 * 3_600_000;
    await db.sql("insert into t values (1)");
    await until(async () => (await db.status()).retrying === 1);
    if (fault === "an expired key")
      await db.sql("update rowcall.mutation set sent_at = sent_at - interval '25 hours'");
    await db.sql("select rowcall.bring_forward(null)");
    await until(async () => (await db.status()).pending === 0);
    expect(await db.column("select id from stripe.customers")).toEqual(
      api.all("customer").map(({ id }) => id),
    );
    expect(writesOf(api)).toHaveLength(fault === "a stored 500" ? 2 : 1);
  },
);

test("in a handler a refusal makes a dead letter at once, and a batch needs keys", async () => {
  const { db, worker } = await rigOf({}, (rig) => [
    ...creating({}, () => ({ email: "bad" }))(rig),
    defineHandler({
      name: "batch",
      table: "t",
      retry: { attempts: 1 },
      handleBatch: (_, ctx) => mutate(rig.source, ctx).create("customers", {}),
    }),
  ]);
  await db.sql("insert into t values (1)");
  await worker.idle();
  expect(
    (await listDeadLetters(db.config)).map(({ errors }) => errors.map(({ code }) => code).join()).sort(),
  ).toEqual(["email_invalid", "invalid_option"]);
  expect(JSON.stringify(db.logs)).not.toContain("address: bad");
});

test("in a program, calls with one key are one mutation", async () => {
  const { api, stripe } = await rigOf();
  const [first, again] = await Promise.all(
    [1, 2].map(() => stripe.create("customers", {}, { key: "user 7" })),
  );
  expect([again.id, api.all("customer").length]).toEqual([first.id, 1]);
});

test("a text is sent, redacted and deleted; in a handler, a lost answer does not send it twice", async () => {
  const rig = await syncing(await twilioAccount(), "twilio.message", T);
  const { api, db, source } = rig;
  const text = { from: "+15005550006", to: "+15005550001", body: "hello" };
  await rig.start({
    handlers: [
      recorder({ retry: { backoffMs: 5 }, handle: (_, ctx) => mutate(source, ctx).create("message", text) })
        .handler,
    ],
  });
  loseAnswers(api, 1);
  await db.sql("insert into t values (1)");
  await until(async () => (await db.status()).pending === 0);
  expect(api.sent).toHaveLength(1);

  const twilio = mutate(source, db.config);
  const [{ sid: id }] = api.sent;
  await expect(twilio.delete("message", id)).rejects.toMatchObject({ name: "RefusedError", code: "20009" });
  await expect(twilio.create("message", { ...text, to: "12" })).rejects.toMatchObject({ code: "21211" });
  await api.update(id, { status: "delivered" });
  expect(await twilio.update("message", { id, body: "" })).toMatchObject({ body: "", status: "delivered" });
  expect([(await twilio.delete("message", id)).deleted, api.get(id)]).toEqual([true, undefined]);
});

test("a new subscription item is not undone by its subscription's earlier webhook", async () => {
  const rig = await syncing(
    await stripeAccount({ collections: ["subscription_items"] }),
    "stripe.subscription_items",
  );
  const { api } = rig;
  api.webhookUrl = rig.webhookUrl;
  await rig.start();
  const held = rig.holdWebhooks();
  const stripe = mutate(rig.source, rig.db.config);
  const subscription = await stripe.create("subscriptions", { customer: api.add("customer").id });
  const { id } = await stripe.create("subscription_items", { subscription: subscription.id });
  for (const webhook of held) await webhook.deliver();
  await rig.idle();
  expect(rig.fired()).toEqual([`insert ${id}`]);
});

test("the SDK's decimals are sent as their text", async () => {
  const { api, stripe } = await rigOf();
  const params = {
    product: api.add("product").id,
    currency: "usd",
    unit_amount_decimal: Stripe.Decimal.from("0.5"),
  };
  expect(await stripe.create("prices", params)).toMatchObject({ unit_amount_decimal: "0.5" });
});
