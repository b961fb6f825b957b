// The SQL error for a mutation that failed.
import { codeOf, messageOf, RowcallError } from "../../../core/common/errors.ts";
import {
  factsOf,
  hadNoEffect,
  isDenied,
  isRefusal,
  type RefusedError,
} from "../../../sources/engine/failures.ts";
import { writtenDespite } from "../../../sources/mutate/apply.ts";
import { SqlFault, SYSTEM_ERROR, WRITTEN, withFullStop } from "../common/faults.ts";
import type { SyncedTable } from "../common/tables.ts";
import type { Mapping } from "./params.ts";

/** By the providers' own codes. Any other refusal is a check violation. */
const STATES: [RegExp, string][] = [
  [/^(parameter_missing|REQUIRED_FIELD_MISSING|missing_field|2160[234])$/, "23502"],
  [/^(resource_missing|INVALID_CROSS_REFERENCE_KEY|DELETE_FAILED|missing)$/, "23503"],
  [
    /^(resource_already_exists|DUPLICATE_VALUE|DUPLICATES_DETECTED|DUPLICATE_EXTERNAL_ID|already_exists)$/,
    "23505",
  ],
  [/^(STRING_TOO_LONG|21617)$/, "22001"],
  [/^INSUFFICIENT_ACCESS/, "42501"],
];

const stateOf = ({ status, code = "" }: RefusedError): string =>
  status === 404 ? "P0002" : (STATES.find(([codes]) => codes.test(code))?.[1] ?? "23514");

/** Stripe names a member, as in `address[city]`. */
function columnOf({ param = "" }: RefusedError, mapping: Mapping | undefined): string | undefined {
  const name = param.replace(/\[.*/s, "");
  return Object.entries(mapping?.columns ?? {}).find(
    ([column, type]) => column === name || (typeof type !== "string" && type[1] === name),
  )?.[0];
}

/** Whether an error's message is ours or the provider's. Any other may tell of rows that the client may not see. */
export const isExplained = (error: unknown): boolean =>
  error instanceof SqlFault || error instanceof RowcallError || hadNoEffect(error);

const sentence = (text: string): string => withFullStop(text.trim());

/** `row` names the one that it is about, if the statement has several. */
export function faultOf(
  error: unknown,
  { name: table }: SyncedTable,
  mapping?: Mapping,
  row = "this write",
): SqlFault {
  if (error instanceof SqlFault) return error;
  const words = isExplained(error) ? messageOf(error) : "The worker failed, and its log has the cause.";
  const { constraint } = error as { constraint?: string };
  if (writtenDespite(error as Error) !== undefined)
    return new SqlFault(
      WRITTEN,
      `The provider accepted ${row}, but ${table} could not be brought up to date. The sync will keep trying.`,
      { table, detail: constraint ? `It breaks the constraint ${constraint}.` : words },
    );
  if (isRefusal(error)) {
    const more = {
      table,
      column: columnOf(error, mapping),
      detail: `${words} (${factsOf(error)})`,
      isRefusal: true,
    } as const;
    return new SqlFault(stateOf(error), `The provider of ${table} refused ${row}: ${sentence(words)}`, more);
  }
  const isBusy = codeOf(error) === "provider_busy" || (error as Error).name === "LimitError";
  return new SqlFault(isDenied(error) ? "42501" : isBusy ? "53000" : SYSTEM_ERROR, sentence(words), {
    table,
  });
}
