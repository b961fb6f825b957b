import { createHash } from "node:crypto";
import { didYouMean, RowcallError } from "../common/errors.ts";
import type { Sql } from "../database/database.ts";
import type { Definition } from "../handler/resolve.ts";

/** A handler as the database knows it. */
export interface Registration {
  id: number;
  name: string;
  tableId: number;
  table: string;
  definition: Definition;
  fingerprint: string;
  formerFingerprints: string[];
  workers: number;
  /** The newer definition for which this one stands in. */
  keptFor: (Definition & { fingerprint: string }) | null;
  /** Whether the newest definition's last worker to go was stopped, rather than lost. */
  stopped: boolean;
  hasCursor: boolean;
  retentionDays: number;
}

export const hashOf = (text: string): string => createHash("sha256").update(text).digest("hex").slice(0, 16);

export function fingerprintOf(table: string, { on, columns, order, imports, waits }: Definition): string {
  return hashOf(JSON.stringify([table, on, columns, order, imports, ...(waits ? [waits] : [])]));
}

export function readRegistrations(sql: Sql): Promise<Registration[]> {
  return sql.rows(
    `select h.id, h.name, h.table_id as "tableId", t.name as table, h.definition,
       h.fingerprint, to_json(h.former_fingerprints) as "formerFingerprints", rowcall.workers(h) as workers,
       h.kept_for as "keptFor", h.stopped, h.retention_days as "retentionDays",
       exists (select from rowcall.cursor where handler_id = h.id) as "hasCursor"
     from rowcall.handler h join rowcall.watched_table t on t.id = h.table_id order by h.name`,
  );
}

export async function findRegistration(sql: Sql, name: string): Promise<Registration> {
  const all = await readRegistrations(sql);
  const found = all.find((registration) => registration.name === name);
  if (found) return found;
  const hint = didYouMean(
    String(name),
    all.map((known) => known.name),
  );
  throw new RowcallError(
    "no_such_handler",
    `No handler named "${name}" is installed.${hint || " `rowcall status` lists those that are, and `rowcall install` adds new ones."}`,
  );
}

/** How many events a handler has pending, scheduled or dead. */
export async function countUnfinished(sql: Sql, name: string): Promise<number> {
  const [row] = await sql.rows<{ count: string }>(
    "select pending + scheduled + dead as count from rowcall.backlog(null, $1)",
    [name],
  );
  return Number(row?.count ?? 0);
}
