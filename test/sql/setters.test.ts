import { readFileSync } from "node:fs";
import { join } from "node:path";
import { isDeepStrictEqual } from "node:util";
import { describe, expect, test } from "vitest";
import { mutate } from "../../src/index.ts";
import { COLUMNS as GITHUB } from "../../src/sources/github/tables.ts";
import { isAlike } from "../../src/sources/salesforce/values.ts";
import { COLUMNS as STRIPE } from "../../src/sources/stripe/tables.ts";
import { COLUMNS as TWILIO } from "../../src/sources/twilio/tables.ts";
import { githubAccount, REPO, salesforceOrg } from "../support/polled.ts";
import { ROOT } from "../support/project.ts";
import { stripeAccount, syncing, twilioAccount, writesOf } from "../support/sources.ts";

const direct = (request) => request();

/** What a statement sends: an insert of `values` or, given the stored row, an update of it. */
async function paramsOf({ source }, collection, values, before) {
  const setters = await source.writer.setters(direct, collection, before ? "update" : "create");
  const rows = before && { before, after: { ...before, ...values } };
  const changed = Object.entries(values).filter(
    ([column, value]) => !isDeepStrictEqual(value, before?.[column] ?? null),
  );
  return Object.assign(
    {},
    ...changed.map(([column, value]) => setters[column](value, before?.[column], rows)),
  );
}

async function writing(account, table) {
  const rig = await syncing(account, table);
  await rig.start();
  const write = mutate(rig.source, rig.db.config);
  return {
    ...rig,
    write,
    insert: async (collection, values) => write.create(collection, await paramsOf(rig, collection, values)),
    update: async (collection, row, values) =>
      write.update(collection, { id: row.id, ...(await paramsOf(rig, collection, values, row)) }),
  };
}

const refusal = (param, words) => ({
  name: "RefusedError",
  status: 400,
  param,
  message: expect.stringMatching(words),
});

describe("Stripe", () => {
  const stripe = async (...collections) =>
    writing(await stripeAccount({ collections }), `stripe.${collections[0]}`);

  test("plain columns and lists are set and cleared", async () => {
    const { insert, update } = await stripe("products", "prices");
    const given = { id: "tea", name: "Tea", description: "Green", active: false, images: ["a", "b"] };
    let product = await insert("products", { ...given, url: "", metadata: {} });
    expect(product).toMatchObject({ ...given, url: null });
    product = await update("products", product, { description: null, active: true, images: ["b"] });
    expect(product).toMatchObject({ name: "Tea", description: null, active: true, images: ["b"] });
    expect((await update("products", product, { images: [] })).images).toEqual([]);

    const cost = { product: "tea", currency: "usd", unit_amount: "1200" };
    const price = await insert("prices", { ...cost, recurring: { interval: "month", meter: null } });
    expect(price).toMatchObject({ ...cost, type: "recurring", recurring: { interval: "month" } });
    const fine = { ...cost, unit_amount: null, unit_amount_decimal: "0.000000000125" };
    expect(await insert("prices", fine)).toMatchObject(fine);
  });

  test("metadata is replaced, and a key that SQL did not change is not sent", async () => {
    const { api, insert, update } = await stripe("customers");
    let row = await insert("customers", { metadata: { kept: "1", gone: "2", nulled: "3", changed: "4" } });
    api.update(row.id, { metadata: { kept: "newer" } });
    row = await update("customers", row, { metadata: { kept: "1", nulled: null, changed: 5, added: false } });
    expect(row.metadata).toEqual({ kept: "newer", changed: "5", added: "false" });
    for (const metadata of [null, {}]) {
      const full = await insert("customers", { metadata: { a: "1" } });
      expect((await update("customers", full, { metadata })).metadata).toEqual({});
    }
  });

  test("a hash is added to, loses a member and is cleared, whether Stripe merges or replaces it", async () => {
    const { api, insert, update, write } = await stripe("customers");
    const address = { line1: "1 Quay", city: "Cork" };
    const settings = { footer: "Thanks", custom_fields: [{ name: "PO", value: "7" }] };
    const { id } = await insert("customers", {
      address,
      shipping: { name: "Ada", address },
      invoice_settings: settings,
    });
    api.update(id, { shipping: { carrier: "Post", tracking_number: null } });
    let row = await write.update("customers", { id });
    expect(row).toMatchObject({ address: { state: null }, shipping: { carrier: "Post" } });

    row = await update("customers", row, {
      address: { ...row.address, city: "X" },
      shipping: { ...row.shipping, phone: "5" },
      invoice_settings: { ...row.invoice_settings, footer: "Ta" },
    });
    expect(row).toMatchObject({
      address: { line1: "1 Quay", city: "X" },
      shipping: { name: "Ada", phone: "5", address },
      invoice_settings: { ...settings, footer: "Ta" },
    });
    row = await update("customers", row, { address: { city: "Y" }, invoice_settings: { footer: "Ta" } });
    expect(row).toMatchObject({
      address: { line1: null, city: "Y" },
      invoice_settings: { footer: "Ta", custom_fields: null },
    });
    row = await update("customers", row, { address: null, shipping: {}, invoice_settings: null });
    expect(row).toMatchObject({ address: null, shipping: null, invoice_settings: { footer: null } });
  });

  test("a tax id gets its customer, and a subscription is paused and resumed", async () => {
    const { insert, update } = await stripe("customers", "tax_ids", "subscriptions");
    const { id: customer } = await insert("customers", { name: "Ada" });
    const taxId = { customer, type: "eu_vat", value: "DE123456789" };
    expect(await insert("tax_ids", taxId)).toMatchObject(taxId);
    let row = await insert("subscriptions", { customer, cancel_at: "1900000000" });
    expect(row.cancel_at).toBe("1900000000");
    row = await update("subscriptions", row, { pause_collection: { behavior: "void" }, cancel_at: null });
    expect(row).toMatchObject({ pause_collection: { behavior: "void" }, cancel_at: null });
    expect((await update("subscriptions", row, { pause_collection: null })).pause_collection).toBeNull();
  });

  const CARD = {
    brand: "visa",
    exp_month: 1,
    exp_year: 2030,
    networks: { available: ["visa"], preferred: null },
  };
  const ITEM = { price: "price_a", quantity: "5" };

  // The stand-in has none of these rules, so the parameters themselves are compared.
  // biome-ignore format: a line for each case
  test.each([
    ["a new price keeps the quantity", "subscription_items", { price: "price_b" }, ITEM, { price: "price_b", quantity: "5" }],
    ["a new price does not undo a new quantity", "subscription_items", { quantity: "2", price: "price_b" }, ITEM, { price: "price_b", quantity: "2" }],
    ["a metered item gets no quantity", "subscription_items", { price: "price_b" }, { ...ITEM, quantity: null }, { price: "price_b" }],
    ["evidence is staged", "disputes", { evidence: { receipt: "file_1", enhanced_evidence: {} } }, { evidence: { customer_name: "Ada", enhanced_evidence: {} } }, { evidence: { receipt: "file_1", customer_name: "" }, submit: false }],
    ["a card sends only what it takes", "payment_methods", { card: { ...CARD, exp_year: 2031 } }, { card: CARD }, { card: { exp_month: 1, exp_year: 2031, networks: {} } }],
    ["billing details are cleared by member", "payment_methods", { billing_details: null }, { billing_details: { name: "Ada", email: null } }, { billing_details: { name: "" } }],
    ["a pause loses its end by omission", "subscriptions", { pause_collection: { behavior: "void" } }, { pause_collection: { behavior: "void", resumes_at: 9 } }, { pause_collection: { behavior: "void" } }],
    ["a credit note's metadata is cleared by key", "credit_notes", { metadata: null }, { metadata: { a: "1" } }, { metadata: { a: "" } }],
    ["items are a list", "subscriptions", { items: [{ price: "price_a", quantity: null }] }, undefined, { items: [{ price: "price_a" }] }],
    ["a schedule takes over a subscription", "subscription_schedules", { subscription: "sub_1" }, undefined, { from_subscription: "sub_1" }],
  ])("%s", async (_, collection, values, before, params) => {
    expect(await paramsOf(await stripeAccount(), collection, values, before)).toEqual(params);
  });

  // biome-ignore format: a line for each case
  test.each([
    ["products", { name: null }, { name: "Tea" }, /cannot be cleared/],
    ["products", { name: "" }, { name: "Tea" }, /cannot be cleared/],
    ["customers", { balance: null }, { balance: "5" }, /cannot be cleared/],
    ["subscriptions", { trial_end: null }, { trial_end: "5" }, /cannot be cleared/],
    ["invoices", { subscription: "" }, undefined, /cannot be empty/],
    ["customers", { metadata: ["a"] }, {}, /flat JSON object/],
    ["customers", { metadata: "" }, {}, /flat JSON object/],
    ["customers", { metadata: { a: { b: 1 } } }, undefined, /flat JSON object/],
    ["customers", { metadata: { a: 2 ** 60 } }, {}, /long number/],
    ["customers", { metadata: { "a[b]": "1" } }, {}, /square brackets/],
    ["customers", { address: [] }, { address: { city: "Cork" } }, /JSON object/],
    ["customers", { shipping: { name: "Ada", carrier: "Post" } }, { shipping: { name: "Ada" } }, /shipping\.carrier/],
    ["products", { images: {} }, { images: ["a"] }, /list of strings/],
    ["products", { images: ["a", null] }, undefined, /list of strings/],
    ["subscriptions", { items: { object: "list", data: [] } }, undefined, /list of objects/],
    ["subscription_schedules", { phases: [{}] }, undefined, /none of them empty/],
    ["payment_methods", { card: { ...CARD, brand: "amex" } }, { card: CARD }, /card\.brand/],
    ["payment_methods", { card: { number: "4242424242424242" } }, undefined, /card\.number\. Give a "token"/],
  ])("%s refuses %j", async (collection, values, before, words) => {
    await expect(paramsOf(await stripeAccount(), collection, values, before)).rejects.toMatchObject(
      refusal(Object.keys(values)[0], words),
    );
  });
});

test("Twilio sends, cancels and redacts a message, and takes no other value to mean those", async () => {
  const account = await twilioAccount();
  const { api, insert, update, write } = await writing(account, "twilio.message");
  const messaging_service_id = `MG${"0".repeat(32)}`;
  const given = { to: "+15550100001", from: "+15550100002", body: "Hello", messaging_service_id };
  const sent = await insert("message", given);
  expect(sent).toMatchObject(given);
  const scheduled = await write.create("message", {
    ...(await paramsOf(account, "message", given)),
    sendAt: "2099-01-01T00:00:00Z",
  });

  for (const [values, param, words] of [
    [{ body: "Goodbye" }, "body", /redacts/],
    [{ body: null }, "body", /redacts/],
    [{ status: "delivered" }, "status", /canceled/],
    [{ body: "", status: "canceled" }, "status", /Cancel the message first/],
  ])
    await expect(update("message", scheduled, values)).rejects.toMatchObject(refusal(param, words));
  expect(writesOf(api)).toHaveLength(2);

  expect(await update("message", scheduled, { status: "canceled" })).toMatchObject({
    status: "canceled",
    body: "Hello",
  });
  expect((await update("message", sent, { body: "" })).body).toBe("");
});

describe("GitHub", () => {
  test("issues and pull requests are opened, changed and cleared", async () => {
    const account = await githubAccount();
    const { insert, update } = await writing(account, "github.issue");
    const labelsOf = ({ labels }) => labels.map(({ name }) => name).sort();
    const given = { repository: REPO, title: "Slow", body: "Very" };
    let issue = await insert("issue", { ...given, labels: ["web"] });
    expect(issue).toMatchObject(given);
    const closed = { state: "closed", state_reason: "not_planned", body: null };
    issue = await update("issue", issue, { ...closed, labels: [...issue.labels, "bug", "WEB"] });
    expect(issue).toMatchObject(closed);
    expect(labelsOf(issue)).toEqual(["bug", "web"]);
    expect(labelsOf(await update("issue", issue, { labels: null }))).toEqual([]);

    const proposed = { ...given, head_ref: "fix", base_ref: "main", draft: true };
    const pull = await insert("pull_request", proposed);
    expect(pull).toMatchObject(proposed);
    const changes = { base_ref: "next", body: null, title: "Fast" };
    expect(await update("pull_request", pull, changes)).toMatchObject(changes);
  });

  // The stand-in has no assignees.
  test("assignees go as logins, each once", async () => {
    const assignees = [{ login: "ada", name: "Ada L", id: 1 }, "bob", "Ada"];
    expect(await paramsOf(await githubAccount(), "issue", { assignees }, {})).toEqual({
      assignees: ["ada", "bob"],
    });
  });

  test.each([
    [{ title: null }, /cannot be cleared/],
    [{ labels: "bug" }, /JSON list/],
    [{ assignees: [{ id: 1 }] }, /"login"/],
    [{ state_reason: "duplicate" }, /unless "state" changes/],
  ])("an issue refuses %j", async (values, words) => {
    const before = { title: "Slow", state: "closed", state_reason: "completed" };
    await expect(paramsOf(await githubAccount(), "issue", values, before)).rejects.toMatchObject(
      refusal(Object.keys(values)[0], words),
    );
  });
});

describe("Salesforce", () => {
  async function org(options) {
    const account = await salesforceOrg({ objects: [{ name: "Job__c", ...options }] });
    account.api.defineObject("Job__c", {
      Cost__c: "currency",
      Count__c: "long",
      Due__c: "date",
      At__c: "datetime",
      Done__c: "boolean",
      Account__c: { type: "reference", referenceTo: "Account" },
      Twice__c: { type: "double", formula: (job) => job.Cost__c * 2 },
    });
    return account;
  }
  const collectionOf = ({ source }) => Object.keys(source.writer.ops)[0];

  test("each type is set and cleared, in a form by which a lost write is known", async () => {
    const account = await org();
    const job = collectionOf(account);
    const { api, write, db } = await writing(account, `salesforce.${job}`);
    const values = {
      Name: "Roof",
      Cost__c: "100.50",
      Count__c: "1200",
      Due__c: "2026-01-31",
      At__c: "2026-01-31T10:00:05.999999+05:30",
      Done__c: true,
    };
    const read = () =>
      db.value(`select jsonb_object_agg(c.path, to_jsonb(j) -> c.name)
        from salesforce.${job} j, rowcall.synced_column c`);
    const params = await paramsOf(account, job, values);
    const { id } = await write.create(job, params);
    const row = await read();
    expect(row).toMatchObject({ ...values, Cost__c: 100.5, Count__c: 1200, At__c: expect.any(String) });
    expect(new Date(row.At__c)).toEqual(new Date("2026-01-31T04:30:05Z"));
    expect(isAlike(params, api.get(id))).toBe(true);

    const nulls = { Cost__c: null, Due__c: null, At__c: null, Done__c: null };
    const cleared = await paramsOf(account, job, nulls, values);
    await write.update(job, { id, ...cleared });
    expect(await read()).toMatchObject({ ...nulls, Name: "Roof", Done__c: false });
    expect(isAlike(cleared, api.get(id))).toBe(true);
  });

  test("a number that a double cannot hold goes as its digits", async () => {
    const account = await org();
    const values = { Cost__c: "1234567890123456.78", Count__c: "9007199254740993" };
    const params = await paramsOf(account, collectionOf(account), values);
    expect(params).toEqual(values);
    const record = account.api.create("Job__c", params);
    expect(isAlike(params, record)).toBe(true);
    expect(isAlike({ Cost__c: "1234567890123457.78" }, record)).toBe(false);
  });

  test.each([{ Cost__c: "NaN" }, { Cost__c: "Infinity" }, { Due__c: "infinity" }, { At__c: "infinity" }])(
    "%j is refused, and not sent as null",
    async (values) => {
      const account = await org();
      await expect(paramsOf(account, collectionOf(account), values)).rejects.toMatchObject(
        refusal(expect.stringMatching(/^(cost|due|at)/), /must be/),
      );
    },
  );

  test("only synced fields of its own that the org lets a write set have a setter", async () => {
    const account = await org({ fields: ["Name", "Account__c", "Twice__c"], related: ["Account__r.Name"] });
    account.api.intercept = async (_, proceed) => {
      const reply = await proceed();
      // As a master-detail field is.
      for (const field of reply.body.fields) if (field.name === "Account__c") field.updateable = false;
      return reply;
    };
    const pathsOf = async (op) =>
      Object.keys(await account.source.writer.setters(direct, collectionOf(account), op)).sort();
    expect(await pathsOf("create")).toEqual(["Account__c", "Name"]);
    expect(await pathsOf("update")).toEqual(["Name"]);
  });
});

describe.each([
  ["Stripe", stripeAccount, STRIPE],
  ["Twilio", twilioAccount, TWILIO],
  ["GitHub", githubAccount, GITHUB],
])("%s's setters", (title, open, columns) => {
  async function tables() {
    const { writer } = (await open()).source;
    return Promise.all(
      Object.keys(columns).map(async (name) => ({
        name,
        ops: writer.ops[name] ?? [],
        create: Object.keys(await writer.setters(direct, name, "create")).sort(),
        update: Object.keys(await writer.setters(direct, name, "update")).sort(),
      })),
    );
  }

  test("name real columns, for exactly the operations that a collection takes", async () => {
    for (const table of await tables()) {
      for (const op of ["create", "update"]) {
        const choosesId = op === "create" && ["products", "plans", "coupons"].includes(table.name);
        const others = table[op].filter((column) => !(column in columns[table.name]));
        expect(others, `${op} ${table.name}`).toEqual(choosesId ? ["id"] : []);
        expect(table[op].length > 0, `${op} ${table.name}`).toBe(table.ops.includes(op));
      }
    }
  });

  test("are those that the docs list", async () => {
    const page = readFileSync(join(ROOT, "docs/sql-columns.md"), "utf8");
    const section = page.split(/^## /m).find((text) => text.startsWith(title));
    const namesIn = (cell) => [...cell.matchAll(/`(\w+)`/g)].map(([, name]) => name).sort();
    const listed = section.match(/^\| `.*/gm).map((line) => {
      const [, name, create, update, deletes] = line.split("|");
      return [namesIn(name)[0], namesIn(create), namesIn(update), /yes/i.test(deletes)];
    });
    const writable = (await tables()).filter(({ ops }) => ops.length > 0);
    expect(listed).toEqual(
      writable.map(({ name, create, update, ops }) => [name, create, update, ops.includes("delete")]),
    );
  });
});
