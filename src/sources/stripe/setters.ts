import { isObject } from "../../core/common/check.ts";
import type { Data } from "../engine/reads.ts";
import { cannotClear, cannotSet } from "../engine/setters.ts";
import type { Setter } from "../engine/writer.ts";
import { canonical, isBlank, READ_ONLY, toParam } from "./params.ts";
import { RESOURCES } from "./resources.ts";
import { COLUMNS, type StripeCollection } from "./tables.ts";
import type { StripeWrites } from "./write-types.ts";

type Op = "create" | "update";
type ParamsOf<Writes, Of extends Op> = Writes extends Record<Of, infer Params> ? Params : unknown;
/** The columns that have a parameter of the same name. */
type Named<Writes extends { row: unknown }, Of extends Op> = keyof Writes["row"] & keyof ParamsOf<Writes, Of>;

interface Writable<Create = string, Update = string> {
  both?: (Create & Update)[];
  create?: Create[];
  update?: Update[];
  /** Those that "" unsets. The SDK's types do not tell this of a text, since "" is a string like any other. */
  clears?: Update[];
}

// These look like parameters, and are left out:
// - A subscription's `items` and a schedule's `phases` in an update. They are stored in another shape, and a
//   mistake in them bills a customer.
// - `billing_cycle_anchor` in an update, where it is not a time.
// - A payment method's `customer`, which names the owner of one to copy, and attaches nothing.
// - A refund's `currency`, which follows from its payment, and a price's `tiers_mode`, whose tiers have no column.
// biome-ignore format: a line for each list keeps it a table
const WRITABLE: Record<string, Writable> = {
  products: {
    both: ["name", "description", "active", "unit_label", "url", "statement_descriptor", "shippable", "images"],
    create: ["id", "type"],
    update: ["default_price"],
    clears: ["description", "unit_label", "url", "statement_descriptor", "images", "default_price"],
  },
  prices: {
    both: ["active", "nickname", "lookup_key", "tax_behavior"],
    create: ["product", "currency", "unit_amount", "unit_amount_decimal", "billing_scheme", "recurring"],
    clears: ["nickname", "lookup_key"],
  },
  plans: {
    both: ["product", "active", "nickname", "trial_period_days"],
    create: ["id", "currency", "amount", "amount_decimal", "interval", "interval_count", "billing_scheme", "usage_type"],
    clears: ["nickname"],
  },
  coupons: {
    both: ["name"],
    create: ["id", "currency", "amount_off", "percent_off", "duration", "duration_in_months", "max_redemptions", "redeem_by"],
    clears: ["name"],
  },
  customers: {
    both: ["email", "name", "phone", "description", "address", "shipping", "balance", "invoice_prefix", "invoice_settings", "preferred_locales", "tax_exempt"],
    update: ["default_source"],
    clears: ["email", "name", "phone", "description", "address", "shipping", "invoice_settings", "preferred_locales", "tax_exempt"],
  },
  subscriptions: {
    both: ["collection_method", "default_payment_method", "description", "cancel_at_period_end", "cancel_at", "trial_end"],
    create: ["customer", "currency", "items", "billing_cycle_anchor"],
    update: ["pause_collection"],
    clears: ["default_payment_method", "description", "cancel_at", "pause_collection"],
  },
  subscription_items: { both: ["price", "quantity"], create: ["subscription"] },
  subscription_schedules: { both: ["end_behavior"], create: ["customer", "phases"] },
  invoices: {
    both: ["number", "collection_method", "description", "due_date"],
    create: ["customer", "subscription", "currency"],
    clears: ["number", "description"],
  },
  charges: {
    both: ["customer", "description", "receipt_email"],
    create: ["amount", "currency"],
    clears: ["description"],
  },
  refunds: { create: ["charge", "payment_intent", "amount", "reason"] },
  disputes: { update: ["evidence"], clears: ["evidence"] },
  credit_notes: { both: ["memo"], create: ["invoice", "amount", "reason", "lines"], clears: ["memo"] },
  setup_intents: {
    both: ["customer", "payment_method", "description"],
    create: ["usage"],
    clears: ["payment_method", "description"],
  },
  payment_intents: {
    both: ["customer", "payment_method", "currency", "amount", "description", "receipt_email", "capture_method"],
    clears: ["payment_method", "description", "receipt_email"],
  },
  payment_methods: { both: ["billing_details", "card"], create: ["type"], clears: ["billing_details"] },
  tax_ids: { create: ["type", "value"] },
  checkout_sessions: {
    create: ["customer", "customer_email", "client_reference_id", "mode", "currency", "expires_at"],
  },
  features: { both: ["name"], create: ["lookup_key"], update: ["active"] },
} satisfies {
  [Name in keyof StripeWrites]: Writable<Named<StripeWrites[Name], "create">, Named<StripeWrites[Name], "update">>;
};

/** Checks a JSON value, and makes a parameter of it. */
type Form = (column: string, value: unknown, was: unknown) => unknown;

/** The paths at which a value gives something other than what was there. */
const changedIn = (path: string, value: unknown, was: unknown): string[] =>
  isObject(value) && !isBlank(value)
    ? Object.keys(value).flatMap((name) => changedIn(`${path}.${name}`, value[name], (was as Data)?.[name]))
    : canonical(value) === canonical(was)
      ? []
      : [path];

/**
 * Every member is sent, and "" for one that has gone, which is right whether Stripe merges the hash or replaces it.
 * The `readOnly` members are not sent, so they may not change.
 */
const hash =
  (readOnly = READ_ONLY, fix = "Leave it as it is."): Form =>
  (column, value, was) => {
    if (value !== null && !isObject(value)) throw cannotSet(column, "must be a JSON object.");
    const fixed = changedIn(column, value, was).find((path) => readOnly.test(path));
    if (fixed) throw cannotSet(column, `has a member that cannot be set, ${fixed}. ${fix}`);
    return toParam(value, was, column, readOnly);
  };

const listOf =
  (items: string, fits: (item: unknown) => boolean): Form =>
  (column, value, was) => {
    if (value === null || (Array.isArray(value) && value.every((item) => fits(item) && !isBlank(item))))
      return toParam(value, was, column);
    throw cannotSet(column, `must be a JSON list of ${items}, none of them empty.`);
  };
const texts = listOf("strings", (item) => typeof item === "string");
const hashes = listOf("objects in the form of Stripe's parameter", isObject);

const FORMS: Record<string, Form> = {
  address: hash(),
  shipping: hash(),
  invoice_settings: hash(),
  billing_details: hash(),
  recurring: hash(),
  // It is replaced, and its `resumes_at` takes no "".
  pause_collection: (column, value, was) => hash()(column, value, isBlank(value) ? was : undefined),
  evidence: hash(/^evidence\.enhanced_evidence/, "Give it through Stripe's API."),
  // A card's number would be kept in the database with the other parameters of a create.
  "create card": hash(/^card\.(?!(token|networks|networks\.preferred)$)/, 'Give a "token" instead.'),
  "update card": hash(/^card\.(?!(exp_month|exp_year|networks|networks\.preferred)$)/),
  images: texts,
  preferred_locales: texts,
  items: hashes,
  phases: hashes,
  lines: hashes,
};

function setterOf(column: string, op: Op, clears: boolean): Setter {
  const form = FORMS[`${op} ${column}`] ?? FORMS[column];
  return (value, was) => {
    const param = form ? form(column, value, was) : (value ?? "");
    if (!isBlank(value)) return { [column]: param };
    // A new object has nothing to clear, and Stripe has no empty value apart from null.
    if (op === "create" && (clears || form)) return {};
    if (op === "create") throw cannotSet(column, "cannot be empty. Give it a value, or leave it out.");
    if (!clears) throw cannotClear(column, "Stripe");
    return param === undefined ? {} : { [column]: param };
  };
}

/** A number beyond 2^53 has already lost digits. */
const isFlat = (value: unknown): boolean =>
  typeof value === "number" ? Math.abs(value) < 2 ** 53 : typeof value !== "object" || value === null;

/** Stripe merges it key by key. Unless it `empties`, it takes no "" for the whole. */
const metadata =
  (empties: boolean): Setter =>
  (value, was) => {
    const given = value ?? {};
    if (!isObject(given) || !Object.values(given).every(isFlat))
      throw cannotSet(
        "metadata",
        "must be a flat JSON object. Give a list, an object or a long number as a string.",
      );
    if (Object.keys(given).some((key) => /^$|[[\]]/.test(key)))
      throw cannotSet("metadata", "cannot have a key that is empty or has square brackets. Rename the key.");
    if (empties && isBlank(given)) return { metadata: "" };
    const before = new Map(Object.entries(isObject(was) ? was : {}));
    const after = new Map(Object.entries(given));
    const changes = [...new Set([...before.keys(), ...after.keys()])]
      .filter((key) => canonical(after.get(key)) !== canonical(before.get(key)))
      .map((key) => [key, canonical(after.get(key)) ?? ""]);
    return changes.length > 0 ? { metadata: Object.fromEntries(changes) } : {};
  };

type Special<Params> = Record<string, (...given: Parameters<Setter>) => Partial<Params>>;

/** The columns whose parameter has another name, or must come with a second one. */
const SPECIAL: Record<string, Partial<Record<Op, Record<string, Setter>>>> = {
  subscription_items: {
    update: {
      // Stripe sets the quantity to 1 when a price comes without one.
      price: (value, was, rows) => {
        if (!rows) throw cannotSet("price", "cannot be set without the row, whose quantity it would reset.");
        const { quantity } = rows.after;
        return { ...setterOf("price", "update", false)(value, was), ...(quantity != null && { quantity }) };
      },
    },
  },
  subscription_schedules: { create: { subscription: (id) => ({ from_subscription: String(id) }) } },
  disputes: {
    // By default Stripe passes evidence on to the bank at once, and that cannot be taken back.
    update: {
      evidence: (value, was) => ({ ...setterOf("evidence", "update", true)(value, was), submit: false }),
    },
  },
  credit_notes: { update: { metadata: metadata(false) } },
  tax_ids: { create: { customer: (id) => ({ owner: { type: "customer", customer: String(id) } }) } },
} satisfies { [Name in keyof StripeWrites]?: { [Of in Op]?: Special<ParamsOf<StripeWrites[Name], Of>> } };

export function settersOf(collection: string, op: Op): Record<string, Setter> {
  if (!RESOURCES[collection as StripeCollection]?.ops?.includes(op)) return {};
  const { both = [], [op]: own = [], clears = [] } = WRITABLE[collection] ?? {};
  return {
    ...Object.fromEntries(
      [...both, ...own].map((column) => [column, setterOf(column, op, clears.includes(column))]),
    ),
    // Each write takes it, if its object has it.
    ...("metadata" in COLUMNS[collection as StripeCollection] && { metadata: metadata(op === "update") }),
    ...SPECIAL[collection]?.[op],
  };
}
