import type { AnyRow } from "../../src/core/handler/define.ts";
import { canonical, isBlank, isHash, mapValues, only } from "../../src/sources/stripe/params.ts";

export { canonical, isBlank, isHash, mapValues, only };

// Values go about by dotted path, such as "address.city".

/** The flat hash that has this canonical form. */
export const hashFrom = (text: string | null): AnyRow =>
  text?.startsWith("[[") ? Object.fromEntries(JSON.parse(text)) : {};

export const isEmpty = (values: AnyRow): boolean => Object.keys(values).length === 0;

export const withoutBlanks = (values: AnyRow): AnyRow => only(values, (_, value) => !isBlank(value));

export const rootOf = (path: string): string => path.split(".")[0] as string;

function put(into: unknown, [name, ...rest]: string[], value: unknown): unknown {
  if (name === undefined)
    return typeof value === "bigint" || value instanceof Date ? canonical(value) : value;
  if (Array.isArray(into)) return Object.assign([...into], { [name]: put(into[Number(name)], rest, value) });
  const hash = isHash(into) ? into : {};
  return { ...hash, [name]: put(hash[name], rest, value) };
}

/** A copy of `into` with these values set. A whole hash is set before any of its members. */
export function nest(values: AnyRow, into: AnyRow = {}): AnyRow {
  return Object.entries(values)
    .map(([path, value]): [string[], unknown] => [path.split("."), value])
    .sort(([a], [b]) => a.length - b.length)
    .reduce((nested, [names, value]) => put(nested, names, value) as AnyRow, into);
}
