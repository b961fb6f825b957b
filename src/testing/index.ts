export { startDatabase, type TestDatabase } from "./database.ts";
export { TwilioStandIn } from "./twilio/stand-in.ts";
