import { defineConfig } from "rowcall";
import { handlers } from "./handlers.ts";
import { stripe, twilio } from "./sources.ts";

export default defineConfig({
  handlers,
  sources: [stripe, twilio],
  // With no secret given, the Stripe source makes an endpoint, which an upgrade must not make again.
  webhooks: { port: 0, host: "127.0.0.1", publicUrl: process.env.PUBLIC_URL },
  admin: { port: 0 },
});
