import { defineConfig } from "rowcall";
import { twilioSource } from "rowcall/twilio";
import { client } from "./twilio.ts";

const { TWILIO_AUTH_TOKEN, PORT, PUBLIC_URL } = process.env;

export default defineConfig({
  // Without a port, texts arrive by polling alone.
  webhooks: { port: PORT ? Number(PORT) : undefined, publicUrl: PUBLIC_URL || undefined },
  sources: [twilioSource({ client, authToken: TWILIO_AUTH_TOKEN, collections: ["message"] })],
});
