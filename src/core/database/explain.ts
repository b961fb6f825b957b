import pg from "pg";
import { codeOf, messageOf, RowcallError } from "../common/errors.ts";

export const LOCK_TIMEOUT = "55P03";

const UNREACHABLE = ["ETIMEDOUT", "EHOSTUNREACH", "ENETUNREACH", "ECONNRESET", "EPIPE"];
const BAD_CERTIFICATE = /CERT|SELF_SIGNED|UNABLE_TO_VERIFY|^ERR_(TLS|SSL)_/;

/** Says what to do about a failure to connect. The message never holds the password. */
export function explainConnection(cause: unknown, config: pg.ClientConfig): RowcallError {
  const explained = (code: string, message: string): RowcallError =>
    new RowcallError(code, message, { cause });
  const code = codeOf(cause) ?? "";
  const reason = messageOf(cause);
  let target: pg.Client;
  try {
    target = new pg.Client(config);
  } catch (error) {
    return explained("invalid_url", `The database URL cannot be used: ${messageOf(error)}. Correct it.`);
  }
  const { host, port, user, database } = target;
  const at = `${host}:${port}`;

  if (code === "ECONNREFUSED" || code === "ENOENT") {
    return explained(
      "connection_refused",
      `The connection to ${at} was refused. Start Postgres, or correct the host and port in DATABASE_URL.`,
    );
  }
  if (code === "ENOTFOUND" || code === "EAI_AGAIN") {
    return explained("unknown_host", `The host "${host}" was not found. Correct it in DATABASE_URL.`);
  }
  // pg raises its own errors for a missing password and for a server without TLS, and gives them no code.
  if (code === "28P01" || reason.startsWith("SASL")) {
    return explained(
      "wrong_password",
      `The password for "${user}" at ${at} is wrong or missing. Correct it in DATABASE_URL (percent-encode characters such as @, # and /), or set PGPASSWORD.`,
    );
  }
  if (reason.includes("does not support SSL")) {
    return explained(
      "tls",
      `${at} does not offer TLS. Turn it on there, or put sslmode=disable in DATABASE_URL.`,
    );
  }
  if (BAD_CERTIFICATE.test(code)) {
    return explained(
      "tls",
      `The TLS certificate of ${at} was not accepted (${reason}). Add sslrootcert=FILE to DATABASE_URL with your provider's CA certificate, or sslmode=no-verify to encrypt without checking it.`,
    );
  }
  if (code === "28000") {
    return explained(
      "not_allowed",
      `${at} does not let "${user}" in: ${reason}. If it requires TLS, add sslmode=verify-full to DATABASE_URL; otherwise check the role's name and pg_hba.conf.`,
    );
  }
  if (code === "3D000") {
    return explained(
      "no_such_database",
      `The database "${database}" does not exist at ${at}. Create it (createdb ${database}), or correct the name in DATABASE_URL.`,
    );
  }
  if (code === "42501") {
    return explained(
      "missing_privilege",
      `"${user}" may not connect to "${database}". As its owner, run: grant connect on database ${pg.escapeIdentifier(database ?? "")} to ${pg.escapeIdentifier(user ?? "")};`,
    );
  }
  if (code === "53300") {
    return explained(
      "unavailable",
      `${at} has no free connections: ${reason}. Lower poolSize, or use a pooler.`,
    );
  }
  const hint =
    UNREACHABLE.includes(code) || !code ? "Check the host, the port and any firewall." : "Try again soon.";
  return explained("unavailable", `Could not connect to Postgres at ${at}: ${reason}. ${hint}`);
}

export const WRITABLE = "Point DATABASE_URL at the primary, with default_transaction_read_only off.";

/** pg tells a query on a broken connection only that it is "not queryable". This gives what `broke` it instead. */
export function withCause(error: unknown, broke: unknown): unknown {
  // An ORM may have wrapped it.
  const isVague = [error, (error as Error | null | undefined)?.cause].some((one) =>
    /is not queryable|^Connection terminated/.test(messageOf(one)),
  );
  return isVague && broke ? broke : error;
}

/** Says what to do about the errors that a query can meet through no fault of Rowcall's. */
export function explainQuery(cause: unknown): unknown {
  switch (codeOf(cause)) {
    case "42501":
      return new RowcallError(
        "missing_privilege",
        `A privilege is missing: ${messageOf(cause)}. Connect as the role that installed Rowcall and owns the watched tables, or grant that role to this one.`,
        { cause },
      );
    case "25006":
      return new RowcallError("read_only", `This database is read-only. ${WRITABLE}`, { cause });
    default:
      return cause;
  }
}
