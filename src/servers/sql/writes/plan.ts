// Works out all of a request's mutations, so that what is wrong with any row is found before one is sent.
import pg from "pg";
import { sleep } from "../../../core/common/time.ts";
import type { Database, Sql } from "../../../core/database/database.ts";
import { readDescribed } from "../../../sources/engine/described.ts";
import { unmarked } from "../../../sources/engine/encoding.ts";
import { findLocked } from "../../../sources/engine/locked-rows.ts";
import { type Data, type Mutation, named, type Provider } from "../../../sources/engine/provider.ts";
import { openSession, type Session } from "../../../sources/engine/session.ts";
import { writable } from "../../../sources/mutate/apply.ts";
import { SqlFault, UNSUPPORTED } from "../common/faults.ts";
import { readColumns, type SyncedTable } from "../common/tables.ts";
import { type Mapping, paramsOf } from "./params.ts";
import type { Reply, Request } from "./requests.ts";

/** The mutations of a run of rows that are of one account. `at` is the place of each one's row. */
export interface Part {
  session: Session;
  mapping: Mapping | undefined;
  work: { at: number; mutation: Mutation }[];
}

export interface Planning {
  database: Database;
  sql: Sql;
  table: SyncedTable;
  halted: AbortSignal;
}

const LOCK_WAIT_MS = 2000;

async function providerFor({ sql, table }: Planning, account: string | null): Promise<Provider> {
  const { name, providers } = table;
  if (account === null && providers.length === 1) return providers[0];
  const names = providers.map((provider) => provider.name);
  const known = await sql.rows<{ name: string; account: string }>(
    "select name, account from rowcall.source where name = any ($1) and account is not null order by name",
    [names],
  );
  const source = known.find((one) => one.account === account);
  if (source) return named(providers, source.name, "source");
  const more = {
    table: name,
    column: "account_id",
    hint: `The accounts are ${known.map((one) => one.account).join(", ") || "not known yet"}.`,
  };
  throw account === null
    ? new SqlFault("23502", `Several accounts share ${name}, so a row needs an account_id.`, more)
    : new SqlFault(
        "23503",
        `This worker has no source for the account ${JSON.stringify(account)} of ${name}.`,
        more,
      );
}

async function mappingFor(
  { provider, api }: Session,
  { sql, table }: Planning,
  op: Mapping["op"],
): Promise<Mapping> {
  const { name, describe, columns: declared } = table.collection;
  const setters = await provider.writer.setters(api, name, op === "insert" ? "create" : op);
  const columns = describe ? await readDescribed(sql, table.name) : declared;
  const byColumn = new Map(describe ? [] : Object.entries(setters));
  for (const [column, [, path = ""]] of describe ? Object.entries(columns) : []) {
    if (setters[path]) byColumn.set(column, setters[path]);
  }
  return { table: table.name, op, columns, setters: byColumn };
}

/** The rows that are still there, by their places, with the declared columns and the provider's others that the request sets. */
async function readStored({ sql, table }: Planning, { rows }: Request): Promise<Map<number, Data>> {
  const wanted = new Set(
    [table.collection.columns, ...rows.map(({ values }) => values)].flatMap(Object.keys),
  );
  const names = (await readColumns(sql, table)).flatMap(({ name, isOwn }) =>
    wanted.has(name) && !isOwn ? name : [],
  );
  const found = await sql.rows<{ at: number; stored: Data }>(
    `select k.at::int - 1 as at, (select rowcall_sql.exact(to_jsonb(v.*)) from (select ${names.map((name) => `t.${pg.escapeIdentifier(name)}`)}) v) as stored
     from unnest($1::text[], $2::text[]) with ordinality k(id, account, at)
     join ${table.name} t on t.id = k.id and t.account_id is not distinct from k.account and not t.deleted`,
    [rows.map(({ id }) => id), rows.map(({ account }) => account)],
  );
  return new Map(found.map(({ at, stored }) => [at, stored]));
}

/** The provider's answer could not be stored in a locked row. The lock may be the client's own. */
async function requireUnlocked({ sql, table, halted }: Planning, { session, work }: Part): Promise<void> {
  const ids = work.flatMap(({ mutation }) => mutation.id ?? []);
  const giveUpAt = performance.now() + LOCK_WAIT_MS;
  while (ids.length > 0) {
    const locked = await findLocked(sql, table.name, session.account, ids);
    if (locked === undefined) return;
    if (halted.aborted || performance.now() > giveUpAt)
      throw new SqlFault(
        "55P03",
        `The row ${locked} of ${table.name} is locked, by this transaction or another.`,
        {
          table: table.name,
          hint: "Write to the provider before locking the row or setting a column of your own, or commit in between.",
        },
      );
    await sleep(20);
  }
}

/** `reply` has the keys of the rows that need no mutation. */
export async function planRequest(
  planning: Planning,
  request: Request,
): Promise<{ parts: Part[]; reply: Exclude<Reply, false> }> {
  const { database, table, halted } = planning;
  const { rows } = request;
  const op = request.op === "insert" ? "create" : request.op;
  const collection = writable(table.providers[0], table.collection.name, op).name;
  if (rows.length > table.mostRows)
    throw new SqlFault(UNSUPPORTED, `A statement may write at most ${table.mostRows} rows.`);
  const stored = op === "create" ? undefined : await readStored(planning, request);
  const reply: Exclude<Reply, false> = rows.map(() => null);
  const parts: Part[] = [];
  const opened = new Map<string | null, Omit<Part, "work">>();

  for (const [at, row] of rows.entries()) {
    if (stored && !stored.has(at)) continue;
    const account = (stored ? row.account : row.values.account_id) ?? null;
    let way = opened.get(account);
    if (!way) {
      const session = await openSession(database, await providerFor(planning, account), { halted });
      const mapping = request.op === "delete" ? undefined : await mappingFor(session, planning, request.op);
      way = { session, mapping };
      opened.set(account, way);
    }
    if (parts.at(-1)?.session !== way.session) parts.push({ ...way, work: [] });
    const part = parts.at(-1) as Part;
    // Some ORMs send a column's default themselves.
    const before = stored?.get(at) ?? { account_id: account, deleted: false, data: {} };
    const params = part.mapping
      ? paramsOf(part.mapping, ...(await unmarked(database, [row, before] as const)))
      : {};
    if (op === "update" && Object.keys(params).length === 0) reply[at] = { id: row.id as string, account };
    else part.work.push({ at, mutation: { op, collection, id: stored && row.id, params } });
  }
  for (const part of parts) await requireUnlocked(planning, part);
  return { parts, reply };
}
