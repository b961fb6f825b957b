import type { Stripe } from "stripe";
import { isObject, required, rule } from "../../core/common/check.ts";
import { hashOf } from "../../core/install/registry.ts";
import type { Source } from "../../project/config.ts";
import { applyOptions, type SourceOptions } from "../engine/options.ts";
import { collectionsOf } from "./collections.ts";
import { identify } from "./credentials.ts";
import { ensureEndpoint } from "./endpoint.ts";
import { eventsFeed } from "./events.ts";
import { request } from "./request.ts";
import { NAMES } from "./resources.ts";
import { type StripeProvider, StripeRest } from "./rest.ts";
import { sigmaCollection } from "./sigma/collections.ts";
import { SIGMA_RULE, type SigmaOptions, sigmaTables, withSigmaTables } from "./sigma/options.ts";
import type { SigmaCollection } from "./sigma/tables.ts";
import type { StripeCollection } from "./tables.ts";
import { readWebhook } from "./webhook.ts";
import type { StripeWrites } from "./write-types.ts";
import { writerOf } from "./writer.ts";

interface StripeSourceOptions<Declared extends string>
  extends SourceOptions<StripeCollection | SigmaCollection | NoInfer<Declared>> {
  /** Your Stripe SDK client. */
  client: Stripe;
  /** The signing secret of your webhook endpoint. Without it, and with `webhooks.publicUrl`, the source makes its own endpoint. */
  webhookSecret?: string;
  /** Whether to fetch the objects that a row refers to, such as its customer, before storing it. Default: false. */
  related?: boolean;
  /** What to store in `account_id`. Default: the account's id or, if the key may not read that, the source's name. */
  accountId?: string;
  /** Whether to sync Sigma's two reporting tables too, and any that you declare. Default: false. */
  sigma?: boolean | SigmaOptions<Declared>;
}

const RULES = {
  client: required({
    expected: "a Stripe SDK client",
    test: (value) => isObject(value) && typeof value.rawRequest === "function",
  }),
  webhookSecret: rule.secret,
  related: rule.flag,
  accountId: rule.text,
  sigma: SIGMA_RULE,
};

/** Keeps the tables of the `stripe` schema in step with an account. It polls every minute, or every 15 while webhooks arrive, and reconciles weekly. */
export function stripeSource<Declared extends string = never>(
  options: StripeSourceOptions<Declared>,
): Source<StripeWrites> {
  const rest = new StripeRest(options?.client);
  const feed = eventsFeed(rest);
  const tables = sigmaTables(options?.sigma, [...NAMES, feed.name]);
  const all = [...collectionsOf(rest), ...tables.map((table) => sigmaCollection(rest, table))];
  const chosen = isObject(options as unknown)
    ? { ...options, collections: withSigmaTables(options.collections, tables) }
    : options;
  const common = applyOptions("stripe", chosen, RULES, all, {
    pollMs: 60_000,
    slowPollMs: 15 * 60_000,
    reconcileMs: 7 * 86_400_000,
  });
  const { webhookSecret, related, accountId } = options;
  const provider: StripeProvider = {
    ...common,
    rest,
    settings: { ...common.settings, related, accountId },
    // Products, plans and coupons can be given ids of one's own.
    sharesIds: true,
    liveField: "livemode",
    signer: webhookSecret && hashOf(webhookSecret).slice(0, 12),
    feeds: [feed],
    idOf: ({ id }) => id,
    createdMsOf: ({ created }) => (Number.isSafeInteger(created) ? created * 1000 : undefined),
    account: (api) => identify(rest, api),
    setUp: webhookSecret ? undefined : (api, given) => ensureEndpoint(rest, api, given),
    receive: (request) => readWebhook(rest, request, webhookSecret),
    acknowledge: () => Response.json({ received: true }),
    writer: writerOf(rest),
    request: (call) => request(options.client, call),
  };
  return provider as Source as Source<StripeWrites>;
}
