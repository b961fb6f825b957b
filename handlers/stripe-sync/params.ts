import type { AnyRow } from "../../src/core/handler/define.ts";
import { toParam } from "../../src/sources/stripe/params.ts";
import { isBlank, mapValues, nest, only, rootOf } from "./values.ts";

/** The parameters of a create. */
export const toCreate = (fields: AnyRow): AnyRow =>
  only(
    mapValues(fields, (value, name) => toParam(value, undefined, name)),
    (_, param) => param !== undefined,
  );

/**
 * The parameters that make these changes to an object and leave the rest of it as it is. A hash that the object
 * lacks starts from the `defaults`.
 */
export function toUpdate(data: AnyRow, changes: AnyRow, defaults: AnyRow = {}): AnyRow {
  const roots = new Set(Object.keys(changes).map(rootOf));
  const wanted = nest(changes, {
    ...nest(defaults),
    ...only(data, (_, value) => !isBlank(value)),
    metadata: {},
  });
  return mapValues(
    only(wanted, (name) => roots.has(name)),
    (value, name) =>
      name === "metadata"
        ? mapValues(value, (text) => (isBlank(text) ? "" : text))
        : (toParam(value, data[name], name) ?? ""),
  );
}
