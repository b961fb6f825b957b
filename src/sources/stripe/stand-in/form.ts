import { isObject } from "../../../core/common/check.ts";
import type { AnyRow } from "../../../core/handler/define.ts";

const NUMBER = /(^|_)(amount|count|quantity|balance|off)($|_(?!decimal))/;
const BOOLEAN = /^(active|disabled|shippable|transfer_lookup_key|cancel_at_period_end)$/;

/** Stripe's form encoding, such as `metadata[id]=1&images[0]=a`, as an object. An empty value is null. */
export function decodeForm(params: URLSearchParams): AnyRow {
  const form: AnyRow = {};
  for (const [name, text] of params) {
    const path = name
      .split(/[[\]]+/)
      .filter((part) => part && part !== "__proto__" && part !== "constructor");
    const last = path.at(-1) ?? "";
    const typed = path.includes("metadata")
      ? text
      : BOOLEAN.test(last)
        ? text === "true"
        : NUMBER.test(last)
          ? Number(text)
          : text;
    let inner = form;
    for (const [at, part] of path.slice(0, -1).entries()) {
      inner[part] ??= part !== "metadata" && /^\d+$/.test(path[at + 1] ?? "") ? [] : {};
      inner = inner[part];
    }
    inner[last] = text === "" ? null : typed;
  }
  return form;
}

/** An object after an update. Nested fields are merged, and an empty value removes a metadata key. */
export function updated(object: AnyRow, changes: AnyRow): AnyRow {
  const next = { ...object };
  for (const [name, value] of Object.entries(changes))
    next[name] = isObject(value) && isObject(object[name]) ? updated(object[name], value) : value;
  if ("metadata" in changes)
    next.metadata = Object.fromEntries(
      Object.entries(next.metadata ?? {}).filter(([, value]) => value !== null && value !== ""),
    );
  return next;
}
