import { expect, test } from "vitest";
import { sync } from "../../src/index.ts";
import { gate, range, until } from "../support/database.ts";
import { HOUR_AGO, syncing, twilioAccount } from "../support/sources.ts";

const [ME, BOT] = ["+15005550001", "+15005550006"];
const EARLIER = new Date(HOUR_AGO * 1000);

async function rigOf(options) {
  const rig = await syncing(await twilioAccount(options), "twilio.message");
  rig.api.smsUrl = rig.webhookUrl;
  const text = (body) => rig.api.receive({ from: ME, to: BOT, body });
  const send = () =>
    rig.client.messages.create({ from: BOT, to: ME, body: "hi", statusCallback: rig.webhookUrl });
  const inserted = () => rig.events.filter(({ op }) => op === "insert").map(({ row }) => row.body);
  return Object.assign(rig, { text, send, inserted });
}

test.each([false, true])(
  "messages, calls and recordings are imported quietly, into typed columns (whole days: %s)",
  async (wholeDays) => {
    const rig = await rigOf({ wholeDays, since: new Date(+EARLIER - 1000) });
    const { api, db } = rig;
    api.add("Messages", { body: "too old" }, new Date(+EARLIER - 60_000));
    for (const _ of range(1200))
      api.add("Messages", { price: "-0.00750", num_media: "1", messaging_service_sid: "MG1" }, EARLIER);
    const call = api.add("Calls", { duration: "61" }, EARLIER);
    api.add("Recordings", { call_sid: call.sid, unheard_of: true }, EARLIER);
    await rig.start();
    expect(rig.events).toEqual([]);
    expect(
      await db.sql(
        "select count(*)::int, price, num_media, date_created, account_id, messaging_service_id from twilio.message group by 2, 3, 4, 5, 6",
      ),
    ).toEqual([
      {
        count: 1200,
        price: "-0.00750",
        num_media: 1,
        date_created: EARLIER,
        account_id: api.accountSid,
        messaging_service_id: "MG1",
      },
    ]);
    expect(
      await db.sql(
        "select c.duration, r.data->'unheard_of' as kept from twilio.recording r join twilio.call c on c.id = r.call_id",
      ),
    ).toEqual([{ duration: 61, kept: true }]);
  },
);

test("an inbound webhook gets empty TwiML, and is one insert however often it comes or is polled", async () => {
  const rig = await rigOf();
  await rig.start();
  const held = rig.holdWebhooks();
  await rig.text("héllo & 🎾=+\n");
  const [{ url, headers, body, deliver }] = held;
  const response = await fetch(url, { method: "POST", headers, body });
  expect([response.status, response.headers.get("content-type"), await response.text()]).toEqual([
    200,
    "text/xml",
    "<Response/>",
  ]);
  await rig.pass("feed");
  expect(rig.inserted()).toEqual(["héllo & 🎾=+\n"]);
  rig.fired();
  await deliver();
  await rig.pass("feed", "scan");
  expect(rig.fired()).toEqual([]);
});

test("a status never moves backwards, whether a webhook or a list is behind", async () => {
  const rig = await rigOf();
  const { api, db } = rig;
  await rig.start();
  const held = rig.holdWebhooks();
  const { sid } = await rig.send();
  await rig.pass("feed");
  for (const status of ["sending", "sent", "undelivered"])
    await api.update(sid, { status, error_code: status === "undelivered" ? 30_003 : null });
  for (const webhook of held.toReversed()) await webhook.deliver();
  await rig.idle();
  await api.update(sid, { status: "sent", error_code: null, price: "-0.01" });
  await rig.pass("feed");
  expect(await db.sql("select status, error_code, body, price from twilio.message")).toEqual([
    { status: "undelivered", error_code: 30_003, body: "hi", price: "-0.01" },
  ]);
  expect(rig.events.map(({ row }) => row.status)).toEqual(["queued", "undelivered", "undelivered"]);
});

test("a status for a message that has not been seen yet brings in the whole message", async () => {
  const rig = await rigOf();
  await rig.start();
  await rig.api.update((await rig.send()).sid, { status: "delivered" });
  await rig.idle();
  expect(rig.events).toMatchObject([
    { op: "insert", row: { body: "hi", status: "delivered", direction: "outbound-api" } },
  ]);
});

test("texts sent while the worker was down fire in order, ahead of a webhook that comes meanwhile", async () => {
  const rig = await rigOf();
  const { api } = rig;
  await (await rig.start()).stop();
  for (const n of range(450)) api.add("Messages", { body: `text ${n}` });
  const { opened, open } = gate();
  api.intercept = async ({ params }, proceed) => (params.has("PageToken") ? opened.then(proceed) : proceed());
  const before = api.requests.length;
  await rig.start({ wait: false });
  await until(() => api.requests.slice(before).filter((request) => request.includes("Messages")).length >= 2);
  await rig.text("text 451");
  open();
  await rig.idle();
  expect(rig.inserted()).toEqual(range(451).map((n) => `text ${n}`));
});

test("a message that is listed minutes late is still found", async () => {
  const rig = await rigOf();
  await rig.start();
  await rig.db.sql(
    "update rowcall.pass set synced_to = synced_to + interval '10 minutes' where kind = 'feed'",
  );
  rig.api.add("Messages", { body: "late" });
  await rig.pass("feed");
  expect(rig.inserted()).toEqual(["late"]);
});

test("unfinished rows are fetched again, and a reconcile finds deletions but trusts no mere absence", async () => {
  const rig = await rigOf();
  const { api, db } = rig;
  const [queued, gone, unlisted] = [
    { status: "queued", date_sent: null },
    { price: "0" },
    { price: "0" },
  ].map((fields) => api.add("Messages", fields, EARLIER).sid);
  await rig.start();
  await api.update(queued, { status: "delivered", price: "-0.01" });
  api.delete(gone);
  api.unlisted.add(unlisted);
  await db.sql("update rowcall.synced_object set confirmed_ms = confirmed_ms - 7200000");
  await rig.pass("feed", "refresh");
  expect(rig.fired()).toEqual([`update ${queued}`]);
  await rig.pass("scan");
  expect([rig.fired(), await db.column("select id from twilio.message where deleted")]).toEqual([
    [`update ${gone}`],
    [gone],
  ]);
});

test("a wrong token fails each collection with the same plain error", async () => {
  const { api, config } = await rigOf();
  api.authToken = "another";
  expect((await sync(config)).map(({ error }) => error)).toEqual(
    Array(3).fill(expect.stringContaining("Twilio did not accept")),
  );
});

test("a poll that fails once at a restart does not let a webhook overtake the texts from the downtime", async () => {
  const rig = await rigOf({ collections: ["message"] });
  await (await rig.start()).stop();
  for (const body of ["first", "second"]) await rig.text(body);
  let failures = 1;
  rig.api.intercept = (_, proceed) => (failures-- > 0 ? { status: 500, body: {} } : proceed());
  await rig.start();
  await rig.text("third");
  await rig.idle();
  expect(rig.inserted()).toEqual(["first", "second", "third"]);
});
