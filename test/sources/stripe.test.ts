import { expect, test } from "vitest";
import { removeSource, status, sync } from "../../src/index.ts";
import { stripeSource } from "../../src/sources/stripe/index.ts";
import { ALL_OPS, gate, range, recorder, until } from "../support/database.ts";
import { HOUR_AGO, stripeAccount, syncing } from "../support/sources.ts";

async function rigOf(options = {}, table = "stripe.customers") {
  const rig = await syncing(await stripeAccount({ collections: ["customers"], ...options }), table);
  rig.api.webhookUrl = rig.webhookUrl;
  return rig;
}
const old = (api, kind, fields) => api.add(kind, { created: HOUR_AGO, ...fields });
const names = (db) => db.column("select name from stripe.customers order by id");

test("all 24 collections are imported, with canceled subscriptions, archived prices and whole lists", async () => {
  const { api, db, config, source } = await rigOf({ collections: undefined });
  const [customer, product, subscription, invoice, charge, note, session] = [
    "customer",
    "product",
    "subscription",
    "invoice",
    "charge",
    "credit_note",
    "checkout.session",
  ].map((kind) => old(api, kind, kind === "subscription" ? { status: "canceled" } : {}).id);
  for (const active of [true, false])
    for (const kind of ["price", "plan", "entitlements.feature"]) old(api, kind, { product, active });
  for (const kind of [
    "coupon",
    "subscription_schedule",
    "invoice_payment",
    "dispute",
    "radar.early_fraud_warning",
    "review",
    "setup_intent",
    "payment_intent",
    "payment_method",
    "tax_id",
  ]) {
    old(api, kind, { customer });
  }
  for (const _ of range(125)) {
    for (const kind of [
      "subscription_item",
      "line_item",
      "refund",
      "credit_note_line_item",
      "item",
      "entitlements.active_entitlement",
    ]) {
      old(api, kind, {
        subscription,
        invoice,
        charge,
        credit_note: note,
        checkout_session: session,
        customer,
      });
    }
  }

  expect((await sync(config)).filter(({ error }) => error)).toEqual([]);
  const counts = {};
  for (const { name } of source.collections)
    counts[name] = await db.value(`select count(*)::int from stripe.${name}`);
  expect(Object.values(counts).filter((rows) => rows > 0)).toHaveLength(24);
  expect(counts).toMatchObject({
    prices: 2,
    plans: 2,
    features: 2,
    subscription_items: 125,
    active_entitlements: 125,
    checkout_session_line_items: 125,
  });
  for (const [table, list] of Object.entries({
    invoices: "lines",
    subscriptions: "items",
    charges: "refunds",
    credit_notes: "lines",
  })) {
    expect(await db.value(`select jsonb_array_length(${list}->'data') from stripe.${table}`)).toBe(125);
  }
  expect((await sync(config)).filter(({ changed }) => changed > 0)).toEqual([]);
});

test("the import is quiet unless a handler asks for it, and what follows fires", async () => {
  const rig = await rigOf();
  const { api } = rig;
  old(api, "customer", { id: "cus_old" });
  const [plain, asking] = [
    recorder({ table: "stripe.customers" }),
    recorder({ name: "asking", table: "stripe.customers", imports: true }),
  ];
  await rig.start({ handlers: [plain.handler, asking.handler] });
  api.create("customer", { id: "cus_new" });
  await rig.idle();
  expect([plain.ids(), asking.ids()]).toEqual([["cus_new"], ["cus_old", "cus_new"]]);
  expect(asking.events.map(({ origin }) => origin)).toEqual(["rowcall:import", "rowcall:sync"]);
});

test.each(["webhooks", "import"])(
  "what happens during the import fires, and no old customer looks new, with the %s first",
  async (first) => {
    const rig = await rigOf();
    const { api, events } = rig;
    for (const id of ["cus_edited", "cus_untouched"])
      old(api, "customer", { id, name: "before", email: "a@example.com" });
    const { opened, open } = gate();
    api.intercept = async ({ path }, proceed) =>
      path === "/v1/customers" ? opened.then(proceed) : proceed();
    const held = rig.holdWebhooks();
    await rig.start({ wait: false });
    await until(() => api.requests.includes("GET /v1/events") && api.requests.includes("GET /v1/customers"));
    api.update("cus_edited", { name: "after" });
    api.update("cus_edited", { email: "b@example.com" });
    api.create("customer", { id: "cus_new" });

    if (first === "import") await Promise.all([open(), rig.worker.idle()]);
    for (const webhook of held) await webhook.deliver();
    await until(() => events.length >= 3);
    open();
    await rig.idle();
    expect(events.map(({ op, row }) => `${op} ${row.id}`).sort()).toEqual([
      "insert cus_new",
      "update cus_edited",
      "update cus_edited",
    ]);
    const updates = events.filter(({ op }) => op === "update");
    expect(updates.map(({ changed }) => changed)).toEqual([
      ["name", "data"],
      ["email", "data"],
    ]);
    expect(await rig.db.sql("select name, email from stripe.customers where id = 'cus_edited'")).toEqual([
      { name: "after", email: "b@example.com" },
    ]);
  },
);

test("an import goes on from its last page, and can be limited by date", async () => {
  const { api, db, config } = await rigOf({ since: new Date((HOUR_AGO - 60) * 1000) });
  old(api, "customer", { created: HOUR_AGO - 3600 });
  for (const _ of range(450)) old(api, "customer");
  const pages = () => api.requests.filter((request) => request === "GET /v1/customers").length;
  api.intercept = ({ path }, proceed) =>
    path === "/v1/customers" && pages() === 4
      ? { status: 500, body: { error: { message: "down" } } }
      : proceed();
  expect(await sync(config)).toMatchObject([{ seen: 300, error: expect.stringContaining("HTTP 500") }]);
  expect(await sync(config)).toMatchObject([{ seen: 150, error: null }]);
  expect([pages(), await db.value("select count(*)::int from stripe.customers")]).toEqual([6, 450]);
  expect(await db.value("select to_regclass('stripe.products')")).toBeNull();
});

test.each([
  ["in order", [0, 1, 2]],
  ["reversed", [2, 1, 0]],
  ["shuffled and repeated", [1, 2, 1, 0, 2]],
])("updates in one second, delivered %s, end as Stripe has it", async (_, order) => {
  const rig = await rigOf();
  const { api, db } = rig;
  await rig.start();
  const held = rig.holdWebhooks();
  const second = Date.now();
  api.now = () => second;
  const { id } = api.create("customer", { name: "first" });
  for (const name of ["second", "third"]) api.update(id, { name });
  for (const at of order) expect(await held[at].deliver()).toBe(200);
  await rig.idle();
  expect(await names(db)).toEqual(["third"]);
  expect(rig.events.map(({ row }) => row.name)).toEqual(
    order[0] === 0 ? ["first", "third"] : order[0] === 1 ? ["second", "third"] : ["third"],
  );
});

test("events that are clearly in order need no fetch, and a repeat or a stale one fires nothing", async () => {
  const rig = await rigOf();
  const { api, db } = rig;
  await rig.start();
  const held = rig.holdWebhooks();
  for (const n of range(3)) {
    api.now = () => Date.now() + n * 5000;
    if (n === 1) api.create("customer", { id: "cus_1", name: "v1" });
    else api.update("cus_1", { name: `v${n}` });
  }
  for (const at of [0, 2, 2, 1, 0]) await held[at].deliver();
  await rig.idle();
  await rig.pass("feed");
  expect([rig.fired(), await names(db)]).toEqual([["insert cus_1", "update cus_1"], ["v3"]]);
  expect(api.requests).not.toContain("GET /v1/customers/cus_1");
});

test.each([[[0, 2, 1]], [[2, 1, 0]]])(
  "an old update after the delete leaves the row, marked deleted (%j)",
  async (order) => {
    const rig = await rigOf();
    const { api, db } = rig;
    await rig.start();
    const held = rig.holdWebhooks();
    api.update(api.create("customer", { id: "cus_1", name: "a" }).id, { name: "b" });
    api.delete("cus_1");
    for (const at of order) await held[at].deliver();
    await rig.idle();
    expect(await db.sql("select name, deleted from stripe.customers")).toEqual([
      { name: "b", deleted: true },
    ]);
    expect(rig.fired()).toEqual(["insert cus_1", "update cus_1"]);
  },
);

test("an event's partial lists are completed, and items that go are marked deleted", async () => {
  const rig = await rigOf({
    collections: [
      "invoices",
      "subscription_items",
      "active_entitlements",
      "checkout_session_line_items",
      "payment_methods",
    ],
  });
  const { api, db } = rig;
  await rig.start();
  const [customer, subscription] = [api.create("customer").id, api.create("subscription").id];
  for (const n of range(25)) {
    api.add("line_item", { invoice: "in_1" });
    api.add("item", { checkout_session: "cs_1" });
    api.add("subscription_item", { id: `si_${n}`, subscription });
    api.add("entitlements.active_entitlement", { id: `ent_${n}`, customer });
  }
  api.create("invoice", { id: "in_1" });
  api.create("checkout.session", { id: "cs_1" });
  api.create("payment_method", { id: "pm_1", customer });
  for (const id of ["si_1", "ent_1"]) api.delete(id);
  await rig.idle();
  for (const id of ["si_2", "ent_2"]) api.delete(id);
  api.update("pm_1", { customer: null });
  await rig.idle();

  expect(await db.value("select jsonb_array_length(lines->'data') from stripe.invoices")).toBe(25);
  expect(
    await db.value(
      "select count(*)::int from stripe.checkout_session_line_items where checkout_session = 'cs_1'",
    ),
  ).toBe(25);
  for (const table of ["subscription_items", "active_entitlements"]) {
    expect(
      await db.column(`select count(*)::int from stripe.${table} group by deleted order by deleted`),
    ).toEqual([23, 1]);
  }
  expect(await db.sql("select customer, deleted from stripe.payment_methods")).toEqual([
    { customer: null, deleted: false },
  ]);
});

test("a child before its parent, and values never seen before, are stored; other event types are ignored", async () => {
  const rig = await rigOf({ collections: ["invoices"] }, "stripe.invoices");
  const { api, db } = rig;
  await rig.start();
  const held = rig.holdWebhooks();
  api.create("invoice", {
    customer: "cus_later",
    status: "levitating",
    total: "lots",
    novel: { a: "\0\ud800" },
    description: "'; --\\u0000",
  });
  api.emit("payout.paid", { id: "po_1", object: "payout" });
  api.emit("invoice.upcoming", { id: "upcoming_in_1", object: "invoice" });
  api.create("customer");
  expect(await Promise.all(held.map((webhook) => webhook.deliver()))).toEqual([200, 200, 200, 200]);
  await rig.idle();
  expect(
    await db.sql("select customer, status, total, description, data->'novel' as novel from stripe.invoices"),
  ).toEqual([
    {
      customer: "cus_later",
      status: "levitating",
      total: null,
      description: "'; --\\u0000",
      novel: { a: "\ufffd\ufffd" },
    },
  ]);
});

test("an event in an old API version is not trusted, and its object is fetched", async () => {
  const rig = await rigOf();
  const { api, db } = rig;
  await rig.start();
  rig.holdWebhooks();
  api.emit("customer.created", {
    ...api.add("customer", { name: "current shape" }),
    name: "old shape",
  }).api_version = "2019-05-16";
  await rig.pass("feed");
  expect(await names(db)).toEqual(["current shape"]);
});

test("on request, the objects that a row refers to are there before it is", async () => {
  const rig = await rigOf({ collections: ["invoices", "customers"], related: true, since: new Date() });
  const { api } = rig;
  const found = [];
  const handle = async ({ row }, { db }) =>
    found.push(...(await db.query("select name from stripe.customers where id = $1", [row.customer])).rows);
  const customers = recorder({ name: "welcome", table: "stripe.customers" });
  const { id } = old(api, "customer", { name: "from before" });
  await rig.start({ handlers: [recorder({ table: "stripe.invoices", handle }).handler, customers.handler] });
  api.create("invoice", { customer: id });
  await rig.idle();
  expect([found, customers.events]).toEqual([[{ name: "from before" }], []]);
});

test("what happened during downtime is caught up from the events API, in order, even if it is listed late", async () => {
  const rig = await rigOf();
  const { api, db } = rig;
  await (await rig.start()).stop();
  for (const n of range(250)) api.create("customer", { id: `cus_${n}` });
  api.delete("cus_1");
  await api.delivered();
  await rig.start();
  expect(rig.fired()).toEqual([...range(250).map((n) => `insert cus_${n}`), "update cus_1"]);

  rig.holdWebhooks();
  await db.sql("update rowcall.pass set synced_to = synced_to + interval '70 seconds' where kind = 'feed'");
  api.create("customer", { id: "cus_late" });
  await rig.pass("feed");
  expect(rig.fired()).toEqual(["insert cus_late"]);
});

test("after more than 30 days down, a full reconcile finds everything, deletions included", async () => {
  const rig = await rigOf();
  const { api, db } = rig;
  const longAgo = HOUR_AGO - 60 * 86_400;
  for (const id of ["cus_edited", "cus_gone", "cus_same"]) api.add("customer", { id, created: longAgo });
  await (await rig.start()).stop();
  await db.sql(`update rowcall.source set started_at = started_at - interval '40 days';
    update rowcall.collection set started_at = started_at - interval '40 days';
    update rowcall.pass set synced_to = synced_to - interval '40 days'`);
  api.now = () => Date.now() - 35 * 86_400_000;
  api.update("cus_edited", { name: "edited" });
  api.delete("cus_gone");
  api.create("customer", { id: "cus_new" });
  api.now = Date.now;
  await api.delivered();
  await rig.start();
  expect(rig.fired().sort()).toEqual(["insert cus_new", "update cus_edited", "update cus_gone"]);
  expect(await db.column("select id from stripe.customers where deleted")).toEqual(["cus_gone"]);
});

test("with no webhooks at all, polling keeps the tables right, once however many workers there are", async () => {
  const rig = await rigOf({ pollMs: 100 });
  const { api, db } = rig;
  api.webhookUrl = undefined;
  await Promise.all(range(3).map(() => rig.start({ webhooks: undefined, wait: false })));
  api.create("customer", { id: "cus_1" });
  await expect.poll(() => rig.events.length).toBe(1);
  const sent = (request) => api.requests.filter((other) => other === request).length;
  await until(() => sent("GET /v1/events") >= 10);
  const polls = sent("GET /v1/events");
  expect(await db.value("select runs::int from rowcall.pass where kind = 'feed'")).toBeGreaterThanOrEqual(
    polls - 1,
  );
  expect(sent("GET /v1/customers")).toBe(1);
});

test("429s are waited out, and the source's own limit spaces its requests", async () => {
  const { api, db, config } = await rigOf({ requestsPerSecond: 20 });
  for (const _ of range(800)) old(api, "customer");
  api.requestsPerSecond = 6;
  const times = [];
  const statuses = [];
  api.intercept = async (_, proceed) => {
    times.push(Date.now());
    const reply = await proceed();
    statuses.push(reply.status);
    return reply;
  };
  const before = Date.now();
  for (let passes = 0; !statuses.includes(429) || passes === 0; passes++) {
    api.requestsPerSecond = Math.max(1, 6 - 2 * passes);
    expect(await sync(config)).toMatchObject([{ error: null }]);
  }
  expect(await db.value("select count(*)::int from stripe.customers")).toBe(800);
  for (const [n, at] of times.entries()) expect(at - before).toBeGreaterThanOrEqual(n * 50 - 5);
});

test("a 404 with no error in it is not taken for a success or for a deletion", async () => {
  const { api, db, config } = await rigOf();
  const { id } = old(api, "customer");
  await sync(config);
  api.intercept = () => ({ status: 404, body: {} });
  await expect(sync({ ...config, source: "stripe", collection: "customers", id })).rejects.toMatchObject({
    code: "provider_failed",
  });
  expect(await db.column("select deleted from stripe.customers")).toEqual([false]);
});

test("a revoked key is reported plainly, stops no other handler, and clears when it is mended", async () => {
  const rig = await rigOf();
  const { api, db, config } = rig;
  await db.sql("create table t (id int primary key)");
  const { handler, ids } = recorder();
  const key = api.secretKey;
  api.secretKey = "revoked";
  await rig.start({ handlers: [handler] });
  await db.sql("insert into t values (1)");
  await expect.poll(ids).toEqual([1]);
  const collection = async () => (await status(config)).sources[0].collections[0];
  expect(await collection()).toMatchObject({
    imported: false,
    lastError: expect.stringContaining("has been revoked"),
  });
  expect(db.logged(/has been revoked/)).toHaveLength(1);
  expect(JSON.stringify(db.logs)).not.toContain(key);

  api.secretKey = key;
  old(api, "customer");
  await rig.pass("feed", "scan");
  expect(await collection()).toMatchObject({
    imported: true,
    runs: 2,
    objects: 1,
    changes: 1,
    lastError: null,
  });
  expect(
    await db.sql("select source, collection, objects::int, last_error from rowcall.sync_status"),
  ).toEqual([{ source: "stripe", collection: "customers", objects: 1, last_error: null }]);
});

test("accounts sit side by side even with the same ids, and one can be removed, after a dry run", async () => {
  const rig = await rigOf({ collections: ["products"] }, "stripe.products");
  const { api, db } = rig;
  const eu = await stripeAccount({ name: "eu", collections: ["products"] });
  for (const [account, name] of [
    [api, "US"],
    [eu.api, "EU"],
  ])
    old(account, "product", { id: "gold", name });
  const { handler, events } = recorder({ table: "stripe.products", on: ALL_OPS });
  const worker = await rig.start({ sources: [rig.source, eu.source], handlers: [handler] });
  const products = () => db.sql("select account_id, name from stripe.products order by name");
  expect(await products()).toEqual([
    { account_id: eu.api.accountId, name: "EU" },
    { account_id: api.accountId, name: "US" },
  ]);

  expect(await removeSource("eu", { ...db.config, dryRun: true })).toEqual({ "stripe.products": 1 });
  await expect(removeSource("eu", db.config)).rejects.toMatchObject({ code: "source_running" });
  expect(await products()).toHaveLength(2);
  await worker.stop();
  await removeSource(eu.api.accountId, db.config);
  await rig.start({ handlers: [handler] });
  expect([await products(), events]).toEqual([[{ account_id: api.accountId, name: "US" }], []]);
  expect((await status(db.config)).sources.map(({ name }) => name)).toEqual(["stripe"]);
});

test("a key for another account is refused, and marks nothing deleted", async () => {
  const { api, db, config } = await rigOf();
  old(api, "customer");
  await sync(config);
  const other = await stripeAccount({ collections: ["customers"] });
  expect(await sync({ ...config, sources: [other.source] })).toMatchObject([
    { error: expect.stringContaining("credentials are now for") },
  ]);
  expect(await db.column("select deleted from stripe.customers")).toEqual([false]);
});

test("with a public URL and no secret, racing workers make one endpoint, and reuse it", async () => {
  const rig = await rigOf({ webhookSecret: undefined });
  const { api, config } = rig;
  api.webhookUrl = undefined;
  const theirs = api.add("webhook_endpoint", { url: rig.webhookUrl, enabled_events: [] });
  // The first create goes through, but its answer and its secret are lost.
  let losses = 2;
  api.intercept = async ({ method }, proceed) =>
    method === "POST" && losses-- > 0 ? proceed().then(() => "reset") : proceed();
  const { publicUrl } = config.webhooks;
  await Promise.all([
    rig.start(),
    rig.start({ webhooks: { publicUrl } }),
    rig.start({ webhooks: { publicUrl } }),
  ]);
  await rig.pass("setup");
  const [made] = api.all("webhook_endpoint");
  await rig.start({ webhooks: { publicUrl } });
  expect(api.all("webhook_endpoint")).toEqual([made, theirs]);
  api.create("customer", { id: "cus_1" });
  await rig.idle();
  expect(rig.fired()).toEqual(["insert cus_1"]);
  expect(JSON.stringify(rig.db.logs)).not.toContain(made.secret);
});

test("a key that may not name its account must see some synced object before any is marked deleted", async () => {
  const { api, db, config } = await rigOf({ accountId: "main" });
  for (const id of ["cus_1", "cus_2", "cus_3"]) old(api, "customer", { id });
  await sync(config);
  const other = await stripeAccount({ collections: ["customers"], accountId: "main" });
  expect(await sync({ ...config, sources: [other.source] })).toMatchObject([
    { error: expect.stringContaining("another account") },
  ]);
  expect(await db.column("select id from stripe.customers where deleted")).toEqual([]);

  api.delete("cus_2");
  api.all("event")[0].created = HOUR_AGO;
  await sync(config);
  expect(await db.column("select id from stripe.customers where deleted")).toEqual(["cus_2"]);
});

test("a collection that is added later is imported quietly too", async () => {
  const rig = await rigOf({ collections: ["products"] });
  const { api, db, client } = rig;
  await (await rig.start({ handlers: [] })).stop();
  await db.sql("update rowcall.source set started_at = started_at - interval '1 day'");
  old(api, "customer");
  await rig.start({
    sources: [stripeSource({ client, collections: ["products", "customers"], webhookSecret: "unused" })],
  });
  expect([rig.events, await db.value("select count(*)::int from stripe.customers")]).toEqual([[], 1]);
});

test("a change to an old subscription's item during the import fires", async () => {
  const rig = await rigOf({ collections: ["subscription_items"] }, "stripe.subscription_items");
  const { api } = rig;
  old(api, "subscription_item", { id: "si_1", quantity: 1, subscription: old(api, "subscription").id });
  const { opened, open } = gate();
  api.intercept = ({ path }, proceed) => (path === "/v1/subscriptions" ? opened.then(proceed) : proceed());
  await rig.start({ wait: false });
  api.update("si_1", { quantity: 5 });
  open();
  await rig.idle();
  expect(rig.events).toMatchObject([{ op: "update", old: { quantity: "1" }, row: { quantity: "5" } }]);
});
