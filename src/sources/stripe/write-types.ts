import type { Stripe } from "stripe";
import type { StripeRow } from "./tables.ts";

/** The SDK's resource for each writable collection, whose methods give the parameters' types. */
interface SdkResources {
  products: Stripe["products"];
  prices: Stripe["prices"];
  plans: Stripe["plans"];
  coupons: Stripe["coupons"];
  customers: Stripe["customers"];
  subscriptions: Stripe["subscriptions"] & { del: unknown };
  subscription_items: Stripe["subscriptionItems"];
  subscription_schedules: Stripe["subscriptionSchedules"];
  invoices: Stripe["invoices"];
  charges: Stripe["charges"];
  refunds: Stripe["refunds"];
  disputes: Stripe["disputes"];
  credit_notes: Stripe["creditNotes"];
  setup_intents: Stripe["setupIntents"];
  payment_intents: Stripe["paymentIntents"];
  payment_methods: Stripe["paymentMethods"];
  tax_ids: Stripe["taxIds"];
  checkout_sessions: Stripe["checkout"]["sessions"];
  features: Stripe["entitlements"]["features"];
}

type Creating<Sdk> = Sdk extends { create(params: infer Params): unknown }
  ? { create: NonNullable<Params> }
  : unknown;
type Updating<Sdk> = Sdk extends { update(id: string, params: infer Params): unknown }
  ? { update: NonNullable<Params> }
  : unknown;
type Deleting<Sdk> = Sdk extends { del: unknown } ? { delete: true } : unknown;

export type StripeWrites = {
  [Name in keyof SdkResources]: { row: StripeRow<Name> } & Creating<SdkResources[Name]> &
    Updating<SdkResources[Name]> &
    Deleting<SdkResources[Name]>;
};
