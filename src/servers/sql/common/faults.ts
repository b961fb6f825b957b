// The errors that the port gives its clients in place of Postgres's.
import { asciiOnly, printable } from "../../../core/common/logger.ts";
import type { Fields } from "../wire/interceptor.ts";
import { asBytes } from "../wire/messages.ts";

/** Its `code` is an SQLSTATE. */
export class SqlFault extends Error {
  readonly code: string;
  readonly more: { detail?: string; hint?: string; table?: string; column?: string; isRefusal?: true };

  constructor(code: string, message: string, more: SqlFault["more"] = {}) {
    super(message);
    this.code = code;
    this.more = more;
  }
}

export const UNSUPPORTED = "0A000";
export const OUTCOME_UNKNOWN = "40003";
export const WRITTEN = "58030";
export const SYSTEM_ERROR = "58000";
export const NOTHING_SENT = "Nothing was sent.";

export const withFullStop = (text: string): string => text.replace(/(?<![.!?])$/, ".");

/** Text as a field holds it. A client in another encoding than UTF8 gets escapes, and no terminal gets a control code. */
export const encoded = (text: string, encoding: string | undefined): string =>
  encoding === "UTF8" ? asBytes(printable(text)) : asciiOnly(text);

export function fieldsOf({ code, message, more }: SqlFault, encoding: string | undefined): Fields {
  const [schema, table] = more.table?.split(".") ?? [];
  const all = {
    S: "ERROR",
    V: "ERROR",
    C: code,
    M: message,
    D: more.detail,
    H: more.hint,
    s: schema,
    t: table,
    c: more.column,
  };
  return Object.fromEntries(
    Object.entries(all).flatMap(([letter, text]) => (text ? [[letter, encoded(text, encoding)]] : [])),
  );
}
