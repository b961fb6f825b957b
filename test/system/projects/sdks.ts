// The application's own clients and values fit, whichever of an SDK's declarations it gets.
import { mutate } from "rowcall";
import type { stripeSync } from "rowcall/handlers";
import { stripeSource } from "rowcall/stripe";
import { twilioSource } from "rowcall/twilio";
import Stripe from "stripe";
import twilio from "twilio";

export async function neverCalled() {
  const source = stripeSource({ client: new Stripe("key") });
  source satisfies Parameters<typeof stripeSync>[0]["source"];
  const stripe = mutate(source);
  await stripe.create("prices", { currency: "usd", unit_amount_decimal: Stripe.Decimal.from("1.5") });
  const texts = mutate(twilioSource({ client: twilio() }));
  // @ts-expect-error: a text needs a recipient
  await texts.create("message", { body: "hello" });
}
