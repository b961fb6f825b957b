// A worker that uses all that a bundle must carry. The test gives it the addresses of its stand-ins.
import { startWorker } from "rowcall";
import { stripeSync, twilioSend, webhook } from "rowcall/handlers";
import { stripeSource } from "rowcall/stripe";
import { twilioSource } from "rowcall/twilio";
import Stripe from "stripe";
import twilio from "twilio";

const services = JSON.parse(process.env.SERVICES);
const stripe = stripeSource({ client: new Stripe(...services.stripe), requestsPerSecond: 10_000 });
const [accountSid, authToken, baseUrl] = services.twilio;
const client = twilio(accountSid, authToken);
client.api.baseUrl = baseUrl;

// It logs as it would to a terminal.
process.stdout.isTTY = true;

startWorker({
  admin: { port: 0 },
  sources: [stripe, twilioSource({ client, pollMs: 100, requestsPerSecond: 10_000 })],
  handlers: [
    webhook({
      name: "post",
      table: "users",
      url: services.webhook,
      secret: `whsec_${"A".repeat(32)}`,
      retry: { backoffMs: 10 },
    }),
    stripeSync({
      name: "customers",
      source: stripe,
      table: "users",
      collection: "customers",
      stripeId: "stripe_id",
      fields: { email: "email" },
      validate: { type: "object", required: ["email"] },
    }),
    twilioSend({ name: "send", client, table: "outbox", from: "+15005550006" }),
  ],
}).then((worker) => process.once("SIGTERM", () => worker.stop()));
