import { listDeadLetters } from "rowcall";
import { afterAll, expect, test } from "vitest";
import { startDemo } from "./demo.ts";

const { app, stripe, settle, close } = await startDemo();
afterAll(close);

test("the first run links by name, copies both ways and makes no duplicates", async () => {
  await settle();
  expect(await app.query("select product_name, price, stripe_id from products order by id")).toEqual([
    { product_name: "Racket", price: 12_000, stripe_id: "prod_Racket" },
    { product_name: "Balls", price: 600, stripe_id: stripe.all("product")[0].id },
    { product_name: "Net", price: 4500, stripe_id: "prod_Net" },
  ]);
  expect([stripe.all("product").length, stripe.all("price").length]).toEqual([3, 3]);
});

test("a changed amount makes a new default price and archives the old", async () => {
  await app.change("update products set price = 9900 where product_name = 'Racket'");
  expect(stripe.get(stripe.get("prod_Racket").default_price)).toMatchObject({
    unit_amount: 9900,
    active: true,
  });
  expect(stripe.get("price_Racket").active).toBe(false);
});

test("a negative price is a dead letter that names the field", async () => {
  await expect(app.change("insert into products (product_name, price) values ('Grip', -1)")).rejects.toThrow(
    "catalog failed",
  );
  expect(await listDeadLetters(app.config)).toMatchObject([
    { errors: [{ message: expect.stringContaining("price") }] },
  ]);
});
