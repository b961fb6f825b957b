import { randomBytes } from "node:crypto";
import type { AnyRow } from "../../../core/handler/define.ts";
import type { ApiRequest } from "../../stand-in/server.ts";
import type { Account } from "./account.ts";
import { decodeForm } from "./form.ts";
import { filterOf, KINDS, NEEDS_FILTER, type StripeObject, SUBLISTS } from "./routes.ts";

export type Reply = { status: number; body: unknown };

export const refusal = (status: number, message: string, more: AnyRow = {}): Reply => ({
  status,
  body: { error: { type: "invalid_request_error", message, ...more } },
});
const missing = (kind: string, id: string, status = 404, param = "id"): Reply =>
  refusal(status, `No such ${kind}: '${id}'`, { code: "resource_missing", param });
const lacking = (param: string): Reply =>
  refusal(400, `Missing required param: ${param}.`, { code: "parameter_missing", param });
const ok = (body: unknown): Reply => ({ status: 200, body });

const FIXED_IN_PRICE = ["unit_amount", "unit_amount_decimal", "currency", "recurring", "product"];

function list(account: Account, kind: string, { path, params }: ApiRequest): Reply {
  const limit = Number(params.get("limit") ?? 10);
  if (!(limit >= 1 && limit <= 100))
    return refusal(400, "Invalid limit: must be between 1 and 100", { param: "limit" });
  const needed = NEEDS_FILTER[kind];
  if (needed && !params.has(needed)) return lacking(needed);
  const after = params.get("starting_after");
  if (after && !account.get(after) && !account.wasDeleted(after))
    return missing(kind, after, 400, "starting_after");
  const matches = filterOf(kind, params);
  const found: StripeObject[] = [];
  for (const object of account.walk(kind, after)) if (matches(object) && found.push(object) > limit) break;
  return ok({
    object: "list",
    url: path,
    has_more: found.length > limit,
    data: found.slice(0, limit).map((object) => account.render(object)),
  });
}

/** Why Stripe would turn these fields down, if it would. */
function objection(
  account: Account,
  kind: string,
  form: AnyRow,
  before: StripeObject | undefined,
): Reply | undefined {
  const absent = KINDS[kind]?.required?.find((name) => (before ? form[name] === null : form[name] == null));
  if (absent) return lacking(absent);
  if (form.email && !/^\S+@\S+$/.test(form.email))
    return refusal(400, `Invalid email address: ${form.email}`, { code: "email_invalid", param: "email" });
  for (const [param, target] of Object.entries({
    product: "product",
    customer: "customer",
    default_price: "price",
  })) {
    if (typeof form[param] === "string" && !account.get(form[param]))
      return missing(target, form[param], 400, param);
  }
  if (form.default_price && !account.get(form.default_price)?.active)
    return refusal(400, "The default price must be active.", { param: "default_price" });
  if (kind !== "price") return undefined;

  const fixed = before && FIXED_IN_PRICE.find((name) => name in form);
  if (fixed)
    return refusal(400, `Received unknown parameter: ${fixed}`, { code: "parameter_unknown", param: fixed });
  if (
    !before &&
    form.unit_amount_decimal == null &&
    !(Number.isInteger(form.unit_amount ?? Number.NaN) && form.unit_amount >= 0)
  ) {
    return refusal(400, "Invalid non-negative integer", {
      code: "parameter_invalid_integer",
      param: "unit_amount",
    });
  }
  if (before && form.active === false && account.get(before.product)?.default_price === before.id) {
    return refusal(400, "This price cannot be archived because it is the default price of its product.");
  }
  return undefined;
}

function create(account: Account, kind: string, { default_price_data, ...form }: AnyRow): Reply {
  const refused = objection(account, kind, form, undefined);
  if (refused) return refused;
  if (form.id && account.get(form.id))
    return refusal(400, `${kind} already exists.`, { code: "resource_already_exists" });
  if (kind === "webhook_endpoint")
    return ok(account.add(kind, { ...form, secret: `whsec_${randomBytes(16).toString("hex")}` }));
  const { id } = account.create(kind, form);
  if (default_price_data)
    account.update(id, { default_price: account.create("price", { ...default_price_data, product: id }).id });
  return ok(account.render(account.get(id) as StripeObject));
}

function remove(account: Account, { id, object: kind }: StripeObject): Reply {
  if (kind === "product" && [...account.walk("price")].some(({ product }) => product === id)) {
    return refusal(400, "This product cannot be deleted because it has one or more user-created prices.");
  }
  const left = account.delete(id);
  return ok(kind === "subscription" ? account.render(left) : { id, object: kind, deleted: true });
}

/** Answers a request that has been let in. */
export function serve(account: Account, request: ApiRequest): Reply {
  const { method, path, params } = request;
  const unknown = refusal(404, `Unrecognized request URL (${method}: ${path}).`);
  const [kind, known] =
    Object.entries(KINDS).find(([, { path: root }]) => root && `${path}/`.startsWith(`/v1/${root}/`)) ?? [];
  if (!kind || !known) return unknown;
  const [id, sublist] = path.slice(`/v1/${known.path}/`.length).split("/").map(decodeURIComponent);
  if (!id)
    return method === "GET"
      ? list(account, kind, request)
      : method === "POST"
        ? create(account, kind, decodeForm(params))
        : unknown;

  const object = account.get(id);
  if (kind === "customer" && method === "GET" && !sublist && account.wasDeleted(id))
    return ok({ id, object: kind, deleted: true });
  if (object?.object !== kind) return missing(kind, id);
  if (sublist) {
    const [listed, field] = SUBLISTS[`${kind}/${sublist}`] ?? [];
    return listed && field
      ? list(account, listed, { ...request, params: new URLSearchParams([...params, [field, id]]) })
      : unknown;
  }
  if (method === "GET") return ok(account.render(object));
  if (method === "DELETE") return known.deletable ? remove(account, object) : unknown;
  const { disabled, ...form } = decodeForm(params);
  if (disabled !== undefined) form.status = disabled ? "disabled" : "enabled";
  return objection(account, kind, form, object) ?? ok(account.render(account.update(id, form)));
}
