import type { Data } from "../engine/provider.ts";
import { fullId } from "./names.ts";

const DAY = /^\d{4}-\d\d-\d\d$/;
const TIME = /^\d{4}-\d\d-\d\dT\d/;

/**
 * The day that a value stands for, as "2026-01-31". A Date does only at midnight: in UTC, as `new Date("2026-01-31")`
 * is, or here, as a row's is.
 */
export function dayOf(value: unknown): string | undefined {
  if (typeof value === "string" && !TIME.test(value)) return DAY.test(value) ? value : undefined;
  const time = new Date(value instanceof Date || typeof value === "string" ? value : Number.NaN);
  const asHere = new Date(+time - time.getTimezoneOffset() * 60_000);
  return [time, asHere]
    .find((one) => +one % 86_400_000 === 0)
    ?.toISOString()
    .slice(0, 10);
}

/** As Salesforce would have stored it: trimmed, an email address in lower case, and a time to the second. */
function normal(value: unknown): string {
  const text = fullId(String(value ?? "").trim());
  if (TIME.test(text)) return String(Math.floor(Date.parse(text) / 1000));
  return /^[^\s@]+@[^\s@]+$/.test(text) ? text.toLowerCase() : text;
}

/** Whether a record has the values that a write gives. */
export function isAlike(params: Data, record: Data): boolean {
  const stored = new Map(Object.entries(record).map(([name, value]) => [name.toLowerCase(), value]));
  // A value that is an object names another record by an external id, and is not stored as it was given.
  const plain = Object.entries(params).filter(([, value]) => typeof value !== "object" || value === null);
  return plain.every(([name, value]) => {
    const kept = stored.get(name.toLowerCase());
    // A number that is written as text, to keep its digits, is read back as a double.
    if (typeof kept === "number" && typeof value === "string" && value.trim()) return Number(value) === kept;
    return kept !== undefined && normal((DAY.test(kept) && dayOf(value)) || value) === normal(kept);
  });
}
