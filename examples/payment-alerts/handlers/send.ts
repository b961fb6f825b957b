import { twilioSend } from "rowcall/handlers";
import { sms } from "../clients.ts";

export default twilioSend({ client: sms, table: "alert", from: process.env.TWILIO_NUMBER });
