export { stripeSync } from "./stripe-sync/index.ts";
export { twilioSend } from "./twilio-send.ts";
export { webhook } from "./webhook.ts";
