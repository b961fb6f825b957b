import Stripe from "stripe";
import twilio from "twilio";

const {
  STRIPE_SECRET_KEY = "",
  STRIPE_API_URL,
  TWILIO_ACCOUNT_SID,
  TWILIO_AUTH_TOKEN,
  TWILIO_API_URL,
} = process.env;

const local = STRIPE_API_URL ? new URL(STRIPE_API_URL) : undefined;
export const stripe = new Stripe(
  STRIPE_SECRET_KEY,
  local && { host: local.hostname, port: local.port, protocol: "http", telemetry: false },
);

export const sms = twilio(TWILIO_ACCOUNT_SID, TWILIO_AUTH_TOKEN);
if (TWILIO_API_URL) sms.api.baseUrl = TWILIO_API_URL;
