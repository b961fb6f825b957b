import { InvalidArgumentError } from "commander";

const UNIT_MS = { s: 1000, m: 60_000, h: 3_600_000, d: 86_400_000, w: 604_800_000 };
const AGO = /^(\d+(?:\.\d+)?) ?(s|secs?|seconds?|m|mins?|minutes?|h|hours?|d|days?|w|weeks?)(?: ago)?$/;
const ISO =
  /^(\d{4}-\d\d-\d\d)(?:[T ](\d\d:\d\d(?::\d\d(?:\.\d+)?)?) ?(Z|UTC|[+-](?:0\d|1[0-5])(?::?\d\d)?)?)?$/i;
/** Date has a year 0 and years before it, which Postgres refuses. */
const EARLIEST_MS = Date.parse("0001-01-01");

/** A time ago, such as "2h", or an ISO date and time, which is in UTC unless it has an offset. */
export function parseTime(typed: string): Date {
  const text = typed.trim();
  const [, amount, unit] = AGO.exec(text) ?? [];
  const [, day, time = "00:00", zone = "Z"] = ISO.exec(text) ?? [];
  const offset = /^[+-]/.test(zone) ? `${zone.slice(0, 3)}:${zone.length > 3 ? zone.slice(-2) : "00"}` : "Z";
  // Date takes 30 February for a day in March.
  const isDay = day && new Date(day).toJSON()?.startsWith(day);
  const date = unit
    ? new Date(Date.now() - Number(amount) * UNIT_MS[unit[0] as keyof typeof UNIT_MS])
    : new Date(isDay ? `${day}T${time}${offset}` : Number.NaN);
  if (+date >= EARLIEST_MS) return date;
  throw new InvalidArgumentError(
    "Give a time ago (90s, 30m, 2h, 7d) or an ISO time (2026-01-31, 2026-01-31T09:00+01:00).",
  );
}
