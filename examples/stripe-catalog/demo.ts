import { readFileSync } from "node:fs";
import { fileURLToPath } from "node:url";
import { StripeStandIn, startTestApp, type TestApp } from "rowcall/testing";

/** The example on a throwaway database and a stand-in, each of which has two products already. One is on both. */
export async function startDemo(): Promise<{
  app: TestApp;
  stripe: StripeStandIn;
  settle(): Promise<void>;
  close(): Promise<void>;
}> {
  const stripe = await StripeStandIn.start();
  for (const [name, unit_amount] of Object.entries({ Racket: 12_000, Net: 4500 })) {
    stripe.add("product", { id: `prod_${name}`, name, default_price: `price_${name}` });
    stripe.add("price", { id: `price_${name}`, product: `prod_${name}`, currency: "usd", unit_amount });
  }
  Object.assign(process.env, {
    STRIPE_SECRET_KEY: stripe.secretKey,
    STRIPE_WEBHOOK_SECRET: stripe.webhookSecret,
    STRIPE_API_URL: stripe.url,
    PORT: "",
  });

  const app = await startTestApp({
    ...(await import("./rowcall.config.ts")).default,
    handlers: fileURLToPath(new URL("handlers", import.meta.url)),
    schema: `${readFileSync(new URL("schema.sql", import.meta.url))}
      insert into products (product_name, price) values ('Racket', 12000), ('Balls', 600)`,
  });
  stripe.webhookUrl = app.webhookUrl("stripe");
  return {
    app,
    stripe,
    settle: () => stripe.delivered().then(app.idle),
    close: () => app.close().then(() => stripe.close()),
  };
}
