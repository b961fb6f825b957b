// A database whose defaults are all legal, and none what a careless program expects. It needs Postgres 15.

/** Whether `database()` makes awkward databases. */
export const AWKWARD = process.env.ROWCALL_TEST_AWKWARD === "1";

// The time limits leave a trivial statement enough time on a loaded machine.
const DEFAULTS = {
  datestyle: "SQL, DMY",
  // Postgres prints this zone as WIB, which it cannot read back.
  timezone: "Asia/Jakarta",
  default_transaction_isolation: "repeatable read",
  search_path: "",
  statement_timeout: "2s",
  idle_in_transaction_session_timeout: "2s",
  idle_session_timeout: "2s",
};

/** The statements that make a database, awkward or not, and the ordinary role of the same name that owns it. */
export function creating(name, { awkward, encoding = "LATIN1" }) {
  const role = `create role ${name} login password 'secret'`;
  const database = `create database ${name} owner ${name}`;
  if (!awkward) return [role, database];
  return [
    role,
    // In Turkish, lower('I') is not 'i'.
    `${database} template template0 encoding '${encoding}' locale 'C' locale_provider icu icu_locale 'tr-TR'`,
    ...Object.entries(DEFAULTS).map(
      ([setting, value]) => `alter database ${name} set ${setting} = '${value}'`,
    ),
  ];
}

/** pg's `options` that undo those defaults for a test's own session. Rowcall must never be given them. */
export const ORDINARY_SESSION = Object.entries({
  datestyle: "ISO,MDY",
  timezone: "UTC",
  default_transaction_isolation: "read\\ committed",
  search_path: "public",
  statement_timeout: 0,
  idle_in_transaction_session_timeout: 0,
  idle_session_timeout: 0,
})
  .map(([setting, value]) => `-c ${setting}=${value}`)
  .join(" ");
