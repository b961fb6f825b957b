// Makes an error tell what its statement, and those before it in its batch, have written.
import {
  encoded,
  fieldsOf,
  OUTCOME_UNKNOWN,
  type SqlFault,
  WRITTEN,
  withFullStop,
} from "../common/faults.ts";
import type { Fields } from "../wire/interceptor.ts";
import type { Ledger } from "./ledger.ts";
import type { Written } from "./written.ts";

const CHECK_FIRST = "The sync will show what the provider did. Look at the table before you send it again.";

function followedBy(error: Fields, words: string, encoding: string | undefined): Fields {
  return { ...error, M: `${withFullStop(error.M ?? "")} ${encoded(words, encoding)}` };
}

/** `fault` is why the port itself has failed the statement, if it has. */
export function withOutcome(
  error: Fields,
  { ledger, fault }: { ledger: Ledger; fault?: SqlFault },
  encoding: string | undefined,
): Fields {
  const own = error.C === "RCERR" ? fault : undefined;
  if (!own && !ledger.isUnsure && !ledger.hasWritten) return error;
  // The context would be that of the port's own functions.
  const { W: _context, ...cause } = own ? fieldsOf(own, encoding) : error;
  const told = followedBy(cause, String(ledger), encoding);
  if (ledger.isUnsure) return { ...told, C: OUTCOME_UNKNOWN, H: CHECK_FIRST };
  if (!ledger.hasWritten || told.C === WRITTEN || own?.more.isRefusal) return told;
  // A client that goes by the code alone would take a timeout or a deadlock as safe to try again.
  return { ...told, C: WRITTEN, D: `${told.D ?? ""} The SQLSTATE of the cause is ${told.C}.`.trim() };
}

export const withEarlier = (
  error: Fields,
  earlier: Written | undefined,
  encoding: string | undefined,
): Fields => (earlier ? followedBy(error, `Earlier in this batch, ${earlier}`, encoding) : error);
