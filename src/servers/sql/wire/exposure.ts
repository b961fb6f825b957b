import { RowcallError } from "../../../core/common/errors.ts";
import { isLoopback } from "../../http/loopback.ts";

export function checkSqlExposure(host: string, hasTls: boolean): void {
  if (isLoopback(host) || hasTls) return;
  throw new RowcallError(
    "sql_needs_tls",
    `The SQL port carries passwords and row data, so on ${host} it needs TLS. Give the \`sql.tls\` option a key and a certificate, or leave the port on 127.0.0.1.`,
  );
}
