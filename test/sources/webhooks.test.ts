import { expect, onTestFinished, test } from "vitest";
import { install, runOnce, webhookReceiver } from "../../src/index.ts";
import { recorder } from "../support/database.ts";
import { stripeAccount, syncing, twilioAccount } from "../support/sources.ts";

const post = ({ url, headers, body }, changes = {}) =>
  new Request(url, { method: "POST", headers, body, duplex: "half", ...changes });
const logged = (db) => db.value("select count(*)::int from rowcall.event where row_text like '%notice%'");

const PROVIDERS = {
  stripe: async () => {
    const rig = await syncing(await stripeAccount({ collections: ["customers"] }), "stripe.customers");
    rig.api.webhookUrl = rig.webhookUrl;
    return { rig, table: "stripe.customers", happen: () => rig.api.create("customer", { name: "genuine" }) };
  },
  twilio: async () => {
    const rig = await syncing(await twilioAccount(), "twilio.message");
    rig.api.smsUrl = `${rig.webhookUrl}?from=console`;
    return {
      rig,
      table: "twilio.message",
      happen: () => rig.api.receive({ from: "+15005550001", to: "+15005550006", body: "genuine" }),
    };
  },
};

test.each(Object.keys(PROVIDERS))(
  "a %s webhook that is unsigned, altered or oversized stores nothing",
  async (name) => {
    const { rig, happen } = await PROVIDERS[name]();
    await rig.start();
    const held = rig.holdWebhooks();
    await happen();
    const [webhook] = held;
    const statusOf = async (request) => (await fetch(request)).status;
    const huge = "x".repeat(5_000_000);
    expect([
      await statusOf(post(webhook, { headers: {} })),
      await statusOf(post(webhook, { body: webhook.body.replace("genuine", "altered") })),
      await statusOf(post(webhook, { body: huge })),
      await statusOf(post(webhook, { body: new Blob([huge]).stream() })),
      await statusOf(webhook.url),
      await statusOf(post({ ...webhook, url: `${rig.webhookUrl}2` })),
    ]).toEqual([400, 400, 413, 413, 405, 404]);
    expect(await logged(rig.db)).toBe(0);
    expect([await webhook.deliver(), await logged(rig.db)]).toEqual([200, 1]);
  },
);

test("a Stripe signature that is over five minutes old is refused", async () => {
  const { rig } = await PROVIDERS.stripe();
  await rig.start();
  const signedAt = async (secondsAgo) => {
    const timestamp = Math.floor(Date.now() / 1000) - secondsAgo;
    const signature = rig.client.webhooks.generateTestHeaderString({
      payload: "{}",
      secret: rig.api.webhookSecret,
      timestamp,
    });
    return (
      await fetch(post({ url: rig.webhookUrl, headers: { "stripe-signature": signature }, body: "{}" }))
    ).status;
  };
  expect([await signedAt(400), await signedAt(200)]).toEqual([400, 200]);
});

test.each(Object.keys(PROVIDERS))(
  "mounted behind a proxy, the receiver acknowledges a %s webhook only once it is stored",
  async (name) => {
    const { rig, table, happen } = await PROVIDERS[name]();
    const { handler, events } = recorder({ table });
    const config = { ...rig.config, handlers: [handler] };
    const receive = webhookReceiver(config);
    onTestFinished(receive.close);
    const held = rig.holdWebhooks();
    await happen();
    const inner = () =>
      post({ ...held[0], url: held[0].url.replace(/^http:\/\/[^/]+/, "http://app.internal/api") });

    expect((await receive(inner())).status).toBe(503);
    await install({ ...rig.db.config, handlers: [] });
    expect((await receive(inner())).status).toBe(503);
    await install(config);
    expect((await receive(inner())).status).toBe(200);
    rig.api.intercept = ({ path }, proceed) =>
      path === "/v1/account" ? proceed() : { status: 500, body: {} };
    await runOnce(config);
    expect(events).toHaveLength(1);
  },
);
