import { isAscii, isUtf8 } from "node:buffer";
import type { Sql } from "../../../core/database/database.ts";
import { fieldsOf, NOTHING_SENT, SqlFault, SYSTEM_ERROR } from "../common/faults.ts";
import { type Column, readColumns, type SyncedTable, sinkOf } from "../common/tables.ts";
import type { Backend, Fields, Rewritten } from "../wire/interceptor.ts";
import { type Edit, edited, joined, tracedBack } from "./edits.ts";
import { assignmentsOf, candidatesFor, conflictColumnsOf, findWrites, tablesOf, type Write } from "./find.ts";
import type { Parser } from "./parser.ts";
import { checkForm } from "./refusals.ts";
import { rewriteWrite } from "./statement.ts";
import { Tokens } from "./tokens.ts";

interface Given {
  parser: Parser;
  sql: Sql;
  tables: ReadonlyMap<string, SyncedTable>;
  database: string;
  onError(error: unknown): void;
}

/** In these, a character's second byte can look like a quote or a backslash. */
const AMBIGUOUS = /^(SJIS|SHIFT_JIS_2004|BIG5|GBK|UHC|GB18030|JOHAB)$/;

/** Whether the server would read this text's strings as the parser does. If not, it passes, and the guard refuses any write in it. */
const isReadAlike = (text: Buffer, backend: Backend): boolean =>
  !(backend.parameter("standard_conforming_strings") === "off" && text.includes("\\")) &&
  !(AMBIGUOUS.test(backend.parameter("client_encoding") ?? "") && !isAscii(text));

/** Finds the writes to synced tables in a client's SQL, and has them go through rowcall_sql.write. */
export class Rewriter {
  readonly #given: Given;
  /** Matches wherever such a table may be a write's target. Most SQL is then never parsed. */
  readonly #named: RegExp;

  constructor(given: Given) {
    this.#given = given;
    const name = `(?:${[...given.tables.values()].map(({ collection }) => collection.name).join("|")})`;
    // A dot may end its schema, and a slash or a line's end a comment. Looking back only from a name keeps it linear.
    this.#named = new RegExp(
      String.raw`${name}\b(?<=(?:into|update|from|only|[./\r\n])[\s("]*${name})|u&"`,
      "i",
    );
  }

  rewrite(text: Buffer, backend: Backend): Promise<Rewritten | undefined> | undefined {
    const bytes = text.toString("latin1");
    if (!/\b(insert|update|delete)\b/i.test(bytes) || !this.#named.test(bytes) || !isReadAlike(text, backend))
      return undefined;
    const encoding = backend.parameter("client_encoding");
    const codec = /^(UTF8|SQL_ASCII)$/.test(encoding ?? "") && isUtf8(text) ? "utf8" : "latin1";
    const source = text.toString(codec);
    const writes = this.#writesIn(source);
    return writes.length > 0 ? this.#rewrite(source, writes, codec, backend) : undefined;
  }

  #writesIn(source: string): Write[] {
    const { parser, tables } = this.#given;
    try {
      return findWrites(parser.parseSync(source).stmts ?? []).filter(
        (write) => candidatesFor(write, tables).length > 0,
      );
    } catch {
      // The server has its own words for a syntax error.
      return [];
    }
  }

  async #rewrite(
    source: string,
    writes: Write[],
    codec: BufferEncoding,
    backend: Backend,
  ): Promise<Rewritten | undefined> {
    const { parser, sql, onError } = this.#given;
    const found = await tablesOf(writes, this.#given, backend);
    if (found.size === 0) return undefined;
    const tokens = new Tokens(parser.scanSync(source).tokens);
    const [columnsOf, sinks] = [new Map<SyncedTable, Column[]>(), new Map<SyncedTable, string>()];
    const edits: Edit[] = [];
    const refusals: SqlFault[] = [];

    for (const [write, table] of found) {
      try {
        const columns = columnsOf.get(table) ?? (await readColumns(sql, table));
        columnsOf.set(table, columns);
        const assigned = assignedBy(write, columns);
        if (!assigned) continue;
        checkForm(write, { table, columns, assigned });
        const sink = sinks.get(table) ?? (await sinkOf(sql, table));
        sinks.set(table, sink);
        edits.push(...rewriteWrite(write, { table, columns, assigned, sink }, tokens, edits.length));
      } catch (error) {
        if (!(error instanceof SqlFault)) onError(error);
        const failed = `The SQL port could not prepare this write, and the worker's log has the cause. ${NOTHING_SENT}`;
        // A table that does not exist makes the server fail the statement at its turn, and its transaction with it.
        const name = tokens.at(write.relation.location);
        edits.push({
          span: tokens.span(name, tokens.afterName(name)),
          pieces: [` "rowcall refusal ${refusals.length}" `],
        });
        refusals.push(error instanceof SqlFault ? error : new SqlFault(SYSTEM_ERROR, failed));
      }
    }
    if (edits.length === 0) return undefined;

    const original = Buffer.from(source);
    const pieces = edited([0, original.length], edits);
    const amend = ({ P: position, ...fields }: Fields): Fields => {
      const refusal = refusals[Number(/rowcall refusal (\d+)/.exec(fields.M ?? "")?.[1])];
      if (refusal && fields.C === "42P01") return fieldsOf(refusal, backend.parameter("client_encoding"));
      // These two name a column of the update sink.
      if (/^(42804|42601)$/.test(fields.C ?? "")) fields.M = (fields.M ?? "").replace(/"\d+ (?=[^"]+")/, '"');
      const traced = position && tracedBack(original, pieces, Number(position));
      return traced ? { ...fields, P: String(traced) } : fields;
    };
    return { text: Buffer.from(joined(original, pieces), codec), amend };
  }
}

/** The columns that a write sets. It is undefined for one to pass as it is: of the user's own columns alone, or of one that does not exist. */
function assignedBy(write: Write, columns: Column[]): Column[] | undefined {
  const names = new Set(assignmentsOf(write).map(({ name }) => name));
  const assigned = columns.filter(({ name }) => names.has(name));
  if (columns.length === 0 || assigned.length < names.size) return undefined;
  if (conflictColumnsOf(write).some((wanted) => !columns.some(({ name }) => name === wanted)))
    return undefined;
  if (write.op === "update") return assigned.every(({ isOwn }) => isOwn) ? undefined : assigned;
  return write.op === "insert" && names.size === 0 ? columns : assigned;
}
