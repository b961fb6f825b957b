export { startTestApp, type TestApp } from "./app.ts";
export { startDatabase } from "./database.ts";
export { StripeStandIn } from "./stripe/stand-in.ts";
export { TwilioStandIn } from "./twilio/stand-in.ts";
