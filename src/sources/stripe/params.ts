import { isObject } from "../../core/common/check.ts";
import type { AnyRow } from "../../core/handler/define.ts";

/** Equal for values that mean the same. Stripe keeps metadata as text, and has no empty string apart from null. */
export function canonical(value: unknown): string | null {
  if (value == null || value === "") return null;
  if (typeof value !== "object") return String(value);
  if (value instanceof Date) return value.toJSON();
  const entries = Object.entries(value).map(([name, inner]) => [name, canonical(inner)]);
  const present = Array.isArray(value) ? entries : entries.filter(([, inner]) => inner !== null).sort();
  return present.length > 0 ? JSON.stringify(present) : null;
}

export const isBlank = (value: unknown): boolean => canonical(value) === null;
export const isHash = (value: unknown): value is AnyRow => isObject(value) && !(value instanceof Date);

export const only = (values: AnyRow, keep: (path: string, value: unknown) => boolean): AnyRow =>
  Object.fromEntries(Object.entries(values).filter(([path, value]) => keep(path, value)));
export const mapValues = (values: AnyRow, change: (value: AnyRow[string], name: string) => unknown): AnyRow =>
  Object.fromEntries(Object.entries(values).map(([name, value]) => [name, change(value, name)]));

// Stripe replaces a nested hash or a list with the one that it is sent. Only metadata is merged, key by key.

/** Members of hashes that Stripe shows and does not take. */
export const READ_ONLY: RegExp =
  /^(shipping\.(carrier|tracking_number)|tax\.(automatic_tax|location|provider)|cash_balance\.(?!settings)|cash_balance\.settings\.using_merchant_default)/;
/** Hashes that cannot be unset, though their members can. */
const ALWAYS_THERE = /^(metadata|invoice_settings|tax|cash_balance|billing_details|evidence)$|\./;

/** `wanted` as a parameter, in which an empty string unsets what was there `before`. Undefined leaves it out. */
export function toParam(
  wanted: unknown,
  before: unknown,
  path: string,
  readOnly: RegExp = READ_ONLY,
): unknown {
  if (readOnly.test(path) || (isBlank(wanted) && isBlank(before))) return undefined;
  if (isBlank(wanted) && !(isHash(before) && ALWAYS_THERE.test(path))) return "";
  if (Array.isArray(wanted))
    return wanted
      .map((item) => toParam(item, undefined, `${path}.`, readOnly))
      .filter((item) => item !== undefined);
  if (!isHash(wanted) && !isBlank(wanted)) return wanted;
  const [now, was] = [wanted, before].map((hash) => (isHash(hash) ? hash : {})) as [AnyRow, AnyRow];
  return only(
    mapValues({ ...was, ...now }, (_, name) => toParam(now[name], was[name], `${path}.${name}`, readOnly)),
    (_, member) => member !== undefined,
  );
}
