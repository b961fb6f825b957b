import pg from "pg";

/** What Rowcall's own SQL needs of a session, whatever the server, the database or the role would give it. */
const PINNED: Record<string, string> = {
  datestyle: "ISO",
  intervalstyle: "postgres",
  extra_float_digits: "1",
  standard_conforming_strings: "on",
  quote_all_identifiers: "off",
  array_nulls: "on",
  statement_timeout: "0",
  lock_timeout: "0",
  idle_in_transaction_session_timeout: "0",
};

/** Postgres 17 brought this one. Before that, setting it is an error. */
const TRANSACTION_TIMEOUT = "current_setting('transaction_timeout', true)";

/** An SQL condition: whether this session is read committed and has the pinned settings already. */
export const IS_PINNED = [
  "current_setting('transaction_isolation') = 'read committed'",
  `coalesce(${TRANSACTION_TIMEOUT}, '0') = '0'`,
  ...Object.entries(PINNED).map(
    ([name, value]) => `split_part(current_setting('${name}'), ',', 1) = '${value}'`,
  ),
].join(" and ");

export type Settings = Record<string, string | number | undefined>;

/** A statement that pins the settings, with these changes, for the transaction or else for the session. */
export function pin(changes: Settings, scope: "transaction" | "session"): string {
  const set = (name: string, value: string): string =>
    `pg_catalog.set_config('${name}', ${pg.escapeLiteral(value)}, ${scope === "transaction"})`;
  const calls = Object.keys({ ...PINNED, ...changes }).flatMap((name) => {
    const value = changes[name] ?? PINNED[name];
    return value === undefined ? [] : set(name, String(value));
  });
  return `select ${calls}, case when ${TRANSACTION_TIMEOUT} <> '0' then ${set("transaction_timeout", "0")} end`;
}

/** Opens a read committed transaction, in which the server ends any statement or pause that outlasts `timeoutMs`. */
export const begin = (timeoutMs: number | undefined, more: Settings = {}): string =>
  `begin isolation level read committed; set local statement_timeout = ${timeoutMs ?? 0}; ${pin(
    { statement_timeout: timeoutMs, idle_in_transaction_session_timeout: timeoutMs, ...more },
    "transaction",
  )}`;
