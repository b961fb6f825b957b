import { defineConfig } from "rowcall";
import { stripe } from "./stripe.ts";

const { PORT } = process.env;

export default defineConfig({
  webhooks: { port: PORT ? Number(PORT) : undefined },
  sources: [stripe],
});
