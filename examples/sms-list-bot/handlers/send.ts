import { twilioSend } from "rowcall/handlers";
import { client } from "../twilio.ts";

const { PUBLIC_URL } = process.env;

export default twilioSend({
  client,
  table: "outbox",
  statusCallback: PUBLIC_URL ? `${PUBLIC_URL.replace(/\/+$/, "")}/webhooks/twilio` : undefined,
});
