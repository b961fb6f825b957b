import type pg from "pg";

/** A column's type, with any domain resolved. */
export interface ColumnType {
  oid: number;
  /** The name of the type or, for an array, of its elements. */
  name: string;
  isArray: boolean;
  labels: string[] | null;
}

const SAMPLES: Record<string, string> = {
  bool: "t",
  bytea: "\\x00",
  date: "2020-01-01",
  timestamp: "2020-01-01 00:00:00",
  timestamptz: "2020-01-01 00:00:00+00",
  interval: "1 year 1 mon 1 day 01:01:01.001",
  point: "(1,1)",
  circle: "<(1,1),1>",
  json: "{}",
  jsonb: "{}",
};

function describe(value: unknown, name: string): string {
  if (Array.isArray(value)) return `${describe(value[0], name)}[]`;
  if (value instanceof Date) return "Date";
  if (Buffer.isBuffer(value)) return "Buffer";
  if (typeof value !== "object" || value === null) return typeof value;
  if (name === "json" || name === "jsonb") return "Json";
  // An interval leaves out its parts that are zero.
  const optional = name === "interval" ? "?" : "";
  const fields = Object.entries(value).map(([field, inner]) => `${field}${optional}: ${describe(inner, "")}`);
  return fields.length > 0 && Object.keys(value).every((field) => /^[a-z]+$/.test(field))
    ? `{ ${fields.join("; ")} }`
    : "unknown";
}

/** The TypeScript type of a column's values, found by running the parser that events go through on a sample. */
export function typeScriptType(
  { oid, name, isArray, labels }: ColumnType,
  parsers: pg.CustomTypesConfig,
): string {
  const sample = labels?.[0] ?? SAMPLES[name] ?? "1";
  let type: string;
  try {
    type = describe(parsers.getTypeParser(oid)(isArray ? `{${JSON.stringify(sample)}}` : sample), name);
  } catch {
    return "unknown";
  }
  const union = labels?.map((label) => JSON.stringify(label)).join(" | ") || "never";
  // Without a parser of the application's own, an array of enums stays one string, such as "{a,b}".
  if (labels && type === (isArray ? "string[]" : "string")) return isArray ? `(${union})[]` : union;
  return type;
}
