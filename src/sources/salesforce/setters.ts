import type { ColumnType, Field } from "../engine/columns.ts";
import { cannotSet } from "../engine/setters.ts";
import type { Setter } from "../engine/writer.ts";
import { dayOf } from "./values.ts";

/** A JSON number where that holds every digit, and else the digits as text. */
function numberOf(value: unknown): number | string | undefined {
  if (typeof value === "number") return Number.isFinite(value) ? value : undefined;
  if (typeof value !== "string" || !/^-?\d+(\.\d+)?$/.test(value)) return undefined;
  const digits = value.includes(".") ? value.replace(/\.?0*$/, "") : value;
  return String(Number(digits)) === digits ? Number(digits) : digits;
}

/** Salesforce reads no microseconds, and keeps whole seconds. */
function timeOf(value: unknown): string | undefined {
  const hasZone = /^\d{4}-\d\d-\d\dT.*(Z|[+-]\d\d:?\d\d)$/.test(String(value));
  return hasZone ? new Date(String(value)).toJSON()?.replace(/\.\d+Z$/, ".000Z") : undefined;
}

type Form = [convert: (value: unknown) => unknown, expected: string];

const NUMBER: Form = [numberOf, "a finite number"];
/** Any other value goes as it is. */
const FORMS: Partial<Record<ColumnType, Form>> = {
  int: NUMBER,
  bigint: NUMBER,
  numeric: NUMBER,
  date: [dayOf, "a day, such as '2026-01-31'"],
  timestamptz: [timeOf, "a finite time with an offset, such as '2026-01-31T09:00:00Z'"],
};

const setterOf =
  ({ column, type, path }: Field): Setter =>
  (value) => {
    // A checkbox is never null, and a lost update is known by the value that Salesforce keeps.
    if (value === null) return { [path]: type === "boolean" ? false : null };
    const [convert, expected] = FORMS[type] ?? [];
    const param = convert ? convert(value) : value;
    if (param === undefined) throw cannotSet(column, `must be ${expected}. Salesforce takes nothing else.`);
    return { [path]: param };
  };

export const settersOf = (fields: readonly Field[]): Record<string, Setter> =>
  Object.fromEntries(fields.map((field) => [field.path, setterOf(field)]));
