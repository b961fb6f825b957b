import { RefusedError } from "./failures.ts";
import type { Setter } from "./writer.ts";

/** `why` goes on from the column's name. It quotes no value, which may be private. */
export const cannotSet = (column: string, why: string): RefusedError =>
  new RefusedError(`"${column}" ${why}`, { status: 400, code: "invalid_value", param: column });

export const cannotClear = (column: string, provider: string): RefusedError =>
  cannotSet(column, `cannot be cleared at ${provider}. Give it a value, or leave it as it is.`);

/** Setters that pass a value on as it is and refuse null, from each column's name and its parameter's. */
export const plainSetters = (provider: string, params: Record<string, string>): Record<string, Setter> =>
  Object.fromEntries(
    Object.entries(params).map(([column, param]): [string, Setter] => [
      column,
      (value) => {
        if (value === null) throw cannotClear(column, provider);
        return { [param]: value };
      },
    ]),
  );
