export { type TwilioSendOptions, twilioSend } from "./twilio-send.ts";
