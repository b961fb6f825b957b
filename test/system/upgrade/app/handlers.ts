import { setTimeout as sleep } from "node:timers/promises";
import { defineHandler, mutate } from "rowcall";
import { stripeSync } from "rowcall/handlers";
import { recording } from "./recording.ts";
import { stripe, twilio } from "./sources.ts";

/** A worker takes about a second's work at a time, so this leaves half of 100 rows untaken behind one that hangs. */
const SLOW = { concurrency: 1, before: () => sleep(20) };

export const handlers = [
  recording("ledger", { table: "accounts" }),
  recording("mailer", { table: "accounts", transaction: false }),
  recording("strict", { table: "accounts", onDead: "hold" }),
  recording("unordered", { table: "accounts", order: "none" }),
  recording("sleeper", { table: "accounts" }),
  recording("stepper", { table: "steps", order: "table" }),
  recording("indexer", { table: "books", ...SLOW }),
  recording("auditor", { table: "payments", order: "table", ...SLOW }),
  recording(process.env.NOTES_HANDLER ?? "heir", { table: "notes" }),

  recording("greeter", {
    table: "users",
    transaction: false,
    async before({ attempt }, ctx) {
      const customer = await mutate(stripe, ctx).create("customers", { email: "ada@example.com" });
      const text = { from: "+15005550006", to: "+15005550001", body: "Welcome" };
      const message = await mutate(twilio, ctx).create("message", text);
      await ctx.db.query("insert into greetings values ($1, $2, $3)", [attempt, customer.id, message.id]);
    },
  }),

  defineHandler({
    name: "customers",
    table: "stripe.customers",
    on: ["insert", "update"],
    transaction: true,
    handle: ({ op, row }, { db }) =>
      db.query("insert into customer_changes (op, email) values ($1, $2)", [op, row.email]),
  }),

  stripeSync({
    name: "catalog",
    source: stripe,
    table: "products",
    collection: "products",
    stripeId: "stripe_id",
    fields: { name: "name", cents: "default_price.unit_amount" },
    defaults: { "default_price.currency": "usd" },
  }),
];
