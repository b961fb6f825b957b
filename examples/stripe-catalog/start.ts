// `npm run stripe-catalog`: edits on either side, and both sides after each.
import { startDemo } from "./demo.ts";

const { app, stripe, settle, close } = await startDemo();

async function show(what: string, change?: () => unknown): Promise<void> {
  await change?.();
  await settle();
  const rows = await app.query("select product_name, price from products order by 1");
  const products = stripe.all("product").filter(({ active }) => active);
  console.log(`${what}
  table:  ${rows.map(({ product_name, price }) => `${product_name} ${price}`).join(", ")}
  Stripe: ${products
    .map(({ name, default_price }) => `${name} ${stripe.get(default_price)?.unit_amount}`)
    .sort()
    .join(", ")}`);
}

await show("The first run links what both sides have, and copies the rest.");
await show("The table changes a price.", () =>
  app.query("update products set price = 9900 where product_name = 'Racket'"),
);
await show("Stripe renames a product.", () => stripe.update("prod_Net", { name: "Pro net" }));
await show("The table deletes a row, so Stripe archives its product.", () =>
  app.query("delete from products where product_name = 'Balls'"),
);
await close();
