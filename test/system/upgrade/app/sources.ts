import { stripeSource } from "rowcall/stripe";
import { twilioSource } from "rowcall/twilio";
import Stripe from "stripe";
import Twilio from "twilio";

const standIns = JSON.parse(process.env.STAND_INS);
const EAGER = { pollMs: 500, requestsPerSecond: 1000 };

export const stripe = stripeSource({
  client: new Stripe(standIns.stripe.secretKey, standIns.stripe.clientOptions),
  collections: ["customers", "products", "prices"],
  ...EAGER,
});

const client = Twilio(standIns.twilio.accountSid, standIns.twilio.authToken);
client.api.baseUrl = standIns.twilio.url;
export const twilio = twilioSource({ client, collections: ["message"], ...EAGER });
