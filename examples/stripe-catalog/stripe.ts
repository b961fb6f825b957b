import { stripeSource } from "rowcall/stripe";
import Stripe from "stripe";

const { STRIPE_SECRET_KEY, STRIPE_WEBHOOK_SECRET, STRIPE_API_URL } = process.env;
if (!STRIPE_SECRET_KEY) throw new Error("Set STRIPE_SECRET_KEY, in the environment or in .env.");

const api = STRIPE_API_URL ? new URL(STRIPE_API_URL) : undefined;
const protocol = api?.protocol === "http:" ? "http" : "https";
const client = new Stripe(
  STRIPE_SECRET_KEY,
  api && {
    host: api.hostname,
    port: api.port || (protocol === "http" ? 80 : 443),
    protocol,
    telemetry: false,
  },
);

export const stripe = stripeSource({
  client,
  webhookSecret: STRIPE_WEBHOOK_SECRET || undefined,
  collections: ["products", "prices"],
  // A local API has no allowance of reads to spare.
  pollMs: api ? 2000 : undefined,
});
