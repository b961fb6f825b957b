import { twilioSend } from "rowcall/handlers";
import { client } from "../twilio.ts";

export default twilioSend({ client, table: "outbox" });
