import { randomBytes } from "node:crypto";
import type { AnyRow } from "../../../core/handler/define.ts";
import type { Account } from "./account.ts";
import { decodeForm, written } from "./form.ts";
import { NOT_STORED, PARAMS } from "./params.ts";
import { checkPrice } from "./prices.ts";
import { invalid, lacking, missing, Refusal } from "./refusal.ts";
import { KINDS, type StripeObject } from "./routes.ts";

const TARGETS = { product: "product", customer: "customer", default_price: "price" };

const without = (form: AnyRow, unwanted: (name: string, value: unknown) => boolean): AnyRow =>
  Object.fromEntries(Object.entries(form).filter(([name, value]) => !unwanted(name, value)));
const given = (form: AnyRow): AnyRow => without(form, (_, value) => value === null);
const stored = (form: AnyRow): AnyRow => without(form, (name) => NOT_STORED.includes(name));

const holderOf = (account: Account, key: unknown, id?: string): StripeObject | undefined =>
  key ? [...account.walk("price")].find((price) => price.lookup_key === key && price.id !== id) : undefined;

/** Throws what Stripe would answer to these fields, if it would turn them down. */
function check(account: Account, kind: string, form: AnyRow, before?: StripeObject): void {
  const absent = KINDS[kind]?.required?.find((name) => (before ? form[name] === null : form[name] == null));
  if (absent) throw lacking(absent);
  if (form.id && account.get(form.id))
    throw invalid("id", `${kind} already exists.`, "resource_already_exists");
  if (form.email && !/^\S+@\S+$/.test(form.email))
    throw invalid("email", `Invalid email address: ${form.email}`, "email_invalid");
  for (const [param, target] of Object.entries(TARGETS)) {
    if (typeof form[param] === "string" && !account.get(form[param]))
      throw missing(target, form[param], 400, param);
  }
  const price = form.default_price && account.get(form.default_price);
  if (price && !price.active) throw invalid("default_price", "The default price must be active.");
  if (price && price.product !== before?.id)
    throw invalid("default_price", "The default price must belong to the product.");
  if (kind !== "price") return;

  checkPrice(form, before);
  if (!before && !form.product === !form.product_data)
    throw form.product ? invalid("product_data", "Give either product or product_data.") : lacking("product");
  const holder = holderOf(account, form.lookup_key, before?.id);
  if (holder && !form.transfer_lookup_key)
    throw invalid("lookup_key", `A price (\`${holder.id}\`) already uses that lookup key.`);
  if (before && form.active === false && account.get(before.product)?.default_price === before.id)
    throw new Refusal(400, "This price cannot be archived because it is the default price of its product.");
}

function freeLookupKey(account: Account, form: AnyRow, id?: string): void {
  const holder = form.transfer_lookup_key && holderOf(account, form.lookup_key, id);
  if (holder) account.update(holder.id, { lookup_key: null });
}

export function create(account: Account, kind: string, params: URLSearchParams): StripeObject {
  const accepted = PARAMS[kind]?.create;
  const form = decodeForm(params, accepted);
  const { default_price_data, product_data, ...fields } = written(
    KINDS[kind]?.defaults ?? {},
    form,
    accepted,
  );
  check(account, kind, form);
  if (default_price_data) checkPrice(default_price_data, undefined);
  if (kind === "webhook_endpoint")
    return account.add(kind, { ...fields, secret: `whsec_${randomBytes(16).toString("hex")}` });
  freeLookupKey(account, form);
  if (kind === "tax_id" && fields.owner?.customer) fields.customer = fields.owner.customer;
  if (product_data) fields.product = account.create("product", given(product_data)).id;
  const object = account.create(kind, stored(fields));
  if (!default_price_data) return object;
  const price = account.create("price", { ...given(default_price_data), product: object.id });
  return account.update(object.id, { default_price: price.id });
}

export function update(account: Account, before: StripeObject, params: URLSearchParams): StripeObject {
  const accepted = PARAMS[before.object]?.update;
  const { disabled, ...form } = decodeForm(params, accepted);
  if (disabled !== undefined) form.status = disabled ? "disabled" : "enabled";
  if (form.tax_exempt === null) form.tax_exempt = "none";
  check(account, before.object, form, before);
  const after = written(before, stored(form), accepted) as StripeObject;
  freeLookupKey(account, form, before.id);
  return account.replace(after);
}

export function remove(account: Account, { id, object: kind }: StripeObject): StripeObject {
  if (kind === "product" && [...account.walk("price")].some(({ product }) => product === id))
    throw new Refusal(400, "This product cannot be deleted because it has one or more user-created prices.");
  return account.delete(id);
}
