// The sources and the ready-made handlers on databases that are not set up in the default way.
import pg from "pg";
import { describe, expect, inject, test } from "vitest";
import { stripeSync, twilioSend } from "../../handlers/index.ts";
import { listDeadLetters, mutate, retryDeadLetters } from "../../src/index.ts";
import { range, until } from "../support/database.ts";
import { HOUR_AGO, stripeAccount, syncing, twilioAccount, writesOf } from "../support/sources.ts";

const [ME, BOT] = ["+15005550001", "+15005550006"];
const [SENT, STORED] = ["café “ok” 🎾", "café [U+201C]ok[U+201D] [U+1F3BE]"];
const OUTBOX = `create table public.outbox (id serial primary key, "to" text, body text, sid text unique, send_started_at timestamptz)`;
const USERS =
  "create table public.users (id serial primary key, stripe_id text unique, name text, born date)";
const encoded = (encoding) => ({ create: `encoding '${encoding}' locale 'C'` });
const LATIN1 = encoded("LATIN1");

/** As `syncing`, on a database that is made with these options and has these defaults. */
async function rigOn({ create = "", turkish, defaults = [] }, account, table, schema = "") {
  const rig = await syncing(await account, table);
  const { name, pool, sql } = rig.db;
  const client = new pg.Client(inject("clusterUrl"));
  await client.connect();
  await client.query(`drop database ${name} with (force)`);
  // A database's own ICU locale came with Postgres 15.
  const locale = turkish && rig.db.version >= 150000 ? "locale_provider icu icu_locale 'tr-TR'" : "";
  await client.query(`create database ${name} owner ${name} template template0 ${create} ${locale}`);
  for (const setting of defaults) await client.query(`alter database ${name} set ${setting}`);
  await client.end();
  await until(() => pool.totalCount === 0);
  await sql(schema);
  return rig;
}

const lastErrors = (db) => db.column("select last_error from rowcall.pass where last_error is not null");
const deadMessages = async (db) =>
  (await listDeadLetters(db.config)).map(({ errors }) => errors.at(-1).message);

async function twoWay(kind, options = {}, schema = "") {
  const account = stripeAccount({ collections: ["customers"] });
  const rig = await rigOn(kind, account, "stripe.customers", `${USERS}; ${schema}`);
  rig.api.webhookUrl = rig.webhookUrl;
  const handler = stripeSync({
    name: "h",
    source: rig.source,
    table: "public.users",
    collection: "customers",
    stripeId: "stripe_id",
    fields: { name: "name" },
    retry: { attempts: 2, backoffMs: 5 },
    ...options,
  });
  await rig.start({ handlers: [handler] });
  return Object.assign(rig, {
    /** Polls, and waits for the echoes and the retries too. */
    async settled() {
      await rig.pass("feed");
      await until(async () => {
        await rig.idle();
        return !(await rig.db.value("select exists (select from rowcall.job)"));
      });
      await rig.idle();
    },
  });
}

async function outbox(kind, schema = "") {
  const rig = await rigOn(kind, twilioAccount(), "twilio.message", `${OUTBOX}; ${schema}`);
  const { db, client } = rig;
  const retry = { attempts: 2, backoffMs: 5 };
  const worker = await db.start(twilioSend({ name: "h", client, table: "public.outbox", from: BOT, retry }));
  return { ...rig, worker };
}
const QUEUE = `insert into public.outbox ("to", body) values ('${ME}', 'hi')`;

describe("text that the database's encoding cannot hold", () => {
  test.each([
    ["LATIN1", STORED],
    ["WIN1252", "café “ok” [U+1F3BE]"],
    ["SQL_ASCII", SENT],
    ["UTF8", SENT],
  ])("in %s, a text is stored as %s by import, poll and webhook", async (encoding, stored) => {
    const rig = await rigOn(encoded(encoding), twilioAccount(), "twilio.message");
    const { api, db } = rig;
    for (const body of ["plain", SENT]) api.add("Messages", { body }, new Date(HOUR_AGO * 1000));
    await rig.start();
    expect(await lastErrors(db)).toEqual([]);
    expect(await db.column("select body from twilio.message order by 1")).toEqual([stored, "plain"]);

    // More than a page, which the feed has to set aside.
    for (const body of [SENT, ...range(200).map(String)]) api.add("Messages", { body });
    await rig.pass("feed");
    expect(await lastErrors(db)).toEqual([]);
    api.smsUrl = rig.webhookUrl;
    await api.receive({ from: ME, to: BOT, body: SENT });
    await rig.idle();
    expect(rig.events).toHaveLength(202);
    await rig.pass("feed");
    const bodies = rig.events.filter(({ op }) => op === "insert").map(({ row }) => row.body);
    expect(bodies).toEqual([stored, ...range(200).map(String), stored]);

    rig.fired();
    await rig.pass("feed", "scan");
    expect(rig.fired()).toEqual([]);
  });

  test("an object with such an id is stored, paged past and not taken for deleted", async () => {
    const rig = await rigOn(LATIN1, stripeAccount({ collections: ["coupons"] }), "stripe.coupons");
    const { api, db } = rig;
    for (const n of range(101)) api.add("coupon", { id: `€${n}`, created: HOUR_AGO });
    await rig.start();
    expect(await lastErrors(db)).toEqual([]);
    // A list that misses them makes the reconcile fetch each.
    api.intercept = ({ path }, proceed) =>
      path === "/v1/coupons"
        ? { status: 200, body: { object: "list", data: [], has_more: false } }
        : proceed();
    await rig.pass("scan");
    expect(
      await db.value("select count(*)::int from stripe.coupons where id like '[U+20AC]%' and not deleted"),
    ).toBe(101);
  });

  test("a provider's error is recorded", async () => {
    const rig = await rigOn(LATIN1, twilioAccount({ collections: ["message"] }), "twilio.message");
    rig.api.intercept = () => ({ status: 400, body: { code: 20_001, message: `${SENT}\0` } });
    await rig.start({ wait: false });
    await expect.poll(() => lastErrors(rig.db), { timeout: 10_000 }).toContain(`${STORED}[U+FFFD]`);
  });

  test("a mutation sends it as it is, once", async () => {
    const { api, db, source, start } = await rigOn(LATIN1, twilioAccount(), "twilio.message");
    await start();
    const send = () =>
      mutate(source, db.config).create("message", { from: BOT, to: ME, body: SENT }, { key: "k" });
    expect([await send(), await send()]).toMatchObject([{ body: STORED }, { body: STORED }]);
    expect(api.sent).toMatchObject([{ body: SENT }]);
  });

  test("a two-way sync stops at a mapped value, and goes on once that is corrected", async () => {
    const { api, db, settled } = await twoWay(LATIN1);
    const [linked] = [
      api.create("customer", { name: "Zoë", description: SENT }),
      api.create("customer", { name: SENT }),
    ];
    await settled();
    api.update(linked.id, { name: SENT });
    await settled();
    expect(await db.column("select name from users")).toEqual(["Zoë"]);
    const dead = await deadMessages(db);
    expect(dead.length).toBeGreaterThanOrEqual(2);
    for (const message of dead) expect(message).toMatch(/^The name of cus_\w+ .*encoding cannot hold/);
    expect(api.all("customer").map(({ name }) => name)).toEqual([SENT, SENT]);

    api.update(linked.id, { name: "Zoé" });
    await settled();
    expect(await db.column("select name from users")).toEqual(["Zoé"]);
    expect(api.get(linked.id).description).toBe(SENT);
  });

  test("a new price does not take it over from the old one", async () => {
    const schema = "create table prices (id serial primary key, stripe_id text, cents int)";
    const rig = await rigOn(LATIN1, stripeAccount({ collections: ["products", "prices"] }), "prices", schema);
    const { api, db, source } = rig;
    const product = api.add("product", { name: "Net", created: HOUR_AGO }).id;
    api.add("price", { product, currency: "usd", unit_amount: 1, nickname: SENT, created: HOUR_AGO });
    const mapping = { table: "prices", collection: "prices", stripeId: "stripe_id" };
    const fields = { cents: "unit_amount" };
    await rig.start({
      handlers: [stripeSync({ name: "h", source, ...mapping, fields, defaults: { currency: "usd" } })],
    });
    await until(() => db.value("update prices set cents = 2 returning true"), 10_000);
    await rig.idle();
    expect(api.all("price")).toMatchObject([{ nickname: SENT, active: true }]);
    expect(await deadMessages(db)).toContainEqual(expect.stringMatching(/^The nickname of price_/));
  });
});

test("a two-way sync takes no advisory lock, which any role that can connect could hold", async () => {
  const { api, db, settled } = await twoWay({});
  const held = [];
  api.intercept = async ({ method }, proceed) => {
    if (method === "POST") {
      held.push(
        ...(await db.sql(`select from pg_locks join pg_stat_activity using (pid)
          where locktype = 'advisory' and mode = 'ExclusiveLock' and datname = current_database()
            and application_name like 'rowcall handler%'`)),
      );
    }
    return proceed();
  };
  await db.sql("insert into users (name) values ('Ann')");
  await settled();
  expect(api.all("customer")).toHaveLength(1);
  expect(held).toEqual([]);
});

describe("row-level security", () => {
  const secured = (table, ...policies) =>
    [
      `alter table ${table} enable row level security, force row level security`,
      ...["for insert with check (true)", ...policies].map(
        (rule, at) => `create policy p${at} on ${table} ${rule}`,
      ),
    ].join("; ");
  const NAMED = expect.stringMatching(/^Row-level security .* public\.(outbox|users).*create policy/);

  test.each([
    ["see", []],
    ["update", ["for select using (true)"]],
    ["see, by a restrictive policy", ["using (true)", "as restrictive for select using (body = '')"]],
  ])("a text whose row the role cannot %s is not withdrawn, and goes once it can", async (_, policies) => {
    const { api, db } = await outbox({}, secured("outbox", ...policies));
    await db.sql(QUEUE);
    await expect.poll(() => deadMessages(db), { timeout: 10_000 }).toEqual([NAMED]);
    expect(api.sent).toEqual([]);
    await db.sql("alter table outbox no force row level security");
    await retryDeadLetters({ ...db.config, handler: "h", all: true });
    await until(() => db.value("select sid from outbox"));
    expect(api.sent).toHaveLength(1);
  });

  test("under a policy that shows the role every row, a deleted text is withdrawn", async () => {
    const { api, db, worker } = await outbox({}, secured("outbox", "to current_user using (true)"));
    await db.sql(`${QUEUE}; delete from outbox; ${QUEUE}`);
    await worker.idle();
    expect(api.sent).toHaveLength(1);
    expect(await db.value("select count(*)::int from rowcall.failure")).toBe(0);
  });

  test.each([
    ["see a row", ["for select using (false)"], ({ db }) => db.admin("update users set name = 'Bo'")],
    ["update a row", ["for select using (true)"], ({ api }, id) => api.update(id, { name: "Bo" })],
    ["delete a row", ["for select using (true)", "for update using (true)"], ({ api }, id) => api.delete(id)],
    [
      "see the row that has taken a deleted one's object",
      ["for select using (false)"],
      ({ db }, id) => db.admin(`delete from users; insert into users (stripe_id) values ('${id}')`),
    ],
  ])("a two-way sync that cannot %s says so, and writes nothing", async (_, policies, change) => {
    const rig = await twoWay({});
    const { api, db, settled } = rig;
    await db.sql("insert into users (name) values ('Ann')");
    await settled();
    const [id, writes] = [await db.value("select stripe_id from users"), writesOf(api)];
    await db.sql(secured("users", ...policies));
    await change(rig, id);
    await settled();
    expect(writesOf(api)).toEqual(writes);
    expect(await deadMessages(db)).toContainEqual(NAMED);
  });

  test("a two-way sync works under a policy that shows its role every row", async () => {
    const { api, db, settled } = await twoWay({}, {}, secured("users", "using (true)"));
    api.create("customer", { name: "Ann" });
    await settled();
    expect(await db.column("delete from users returning name")).toEqual(["Ann"]);
    await settled();
    expect(api.all("customer")).toEqual([]);
  });
});

describe("odd session defaults", () => {
  const ODD = {
    turkish: true,
    defaults: [
      "datestyle = 'SQL, DMY'",
      "timezone = 'Asia/Kathmandu'",
      "intervalstyle = 'sql_standard'",
      "extra_float_digits = -3",
      "search_path = ''",
      "default_transaction_isolation = 'repeatable read'",
      "standard_conforming_strings = off",
    ],
  };

  test("a mutation's row has its times", async () => {
    const { db, source, start } = await rigOn(ODD, twilioAccount(), "twilio.message");
    await start();
    const row = await mutate(source, db.config).create("message", { from: BOT, to: ME, body: "a\\b" });
    expect(row).toMatchObject({ body: "a\\b", date_created: new Date(row.data.date_created) });
  });

  test("a text whose reply was lost is found, and not sent again", async () => {
    const { api, db } = await outbox(ODD);
    api.intercept = async ({ method }, proceed) => {
      const reply = await proceed();
      return method === "POST" && api.sent.length === 1 ? "reset" : reply;
    };
    await db.sql(QUEUE);
    await until(() => db.value("select sid from public.outbox"));
    expect(api.sent).toHaveLength(1);
  });

  test("an edit to an outbox row while its text is being sent costs no attempt", async () => {
    const { api, db } = await outbox(ODD);
    const editor = await db.connect();
    api.intercept = async (_, proceed) => {
      await editor.query("begin; update public.outbox set body = body");
      return proceed();
    };
    await db.sql(QUEUE);
    await until(() =>
      db.value(
        "select true from pg_stat_activity where datname = current_database() and wait_event = 'transactionid'",
      ),
    );
    api.intercept = undefined;
    await editor.query("commit");
    await until(() => db.value("select sid from public.outbox"));
    expect(await db.value("select count(*)::int from rowcall.failure")).toBe(0);
  });

  test("a two-way sync carries dates and floats whole, both ways", async () => {
    const fields = {
      name: "name",
      born: { path: "metadata.born", toStripe: (date) => date.toLocaleDateString("sv") },
      score: "metadata.score",
    };
    const { api, db, settled } = await twoWay(ODD, { fields }, "alter table public.users add score float8");
    await db.sql(
      "insert into public.users (name, born, score) values ('Ann', '2001-02-03', 0.1234567890123456)",
    );
    await settled();
    const [{ id, metadata }] = api.all("customer");
    expect(metadata).toMatchObject({ born: "2001-02-03", score: "0.1234567890123456" });
    api.update(id, { metadata: { born: "2004-05-06" } });
    await settled();
    expect(await db.value("select to_json(born) from public.users")).toBe("2004-05-06");
    expect(api.get(id).metadata.born).toBe("2004-05-06");
  });
});
