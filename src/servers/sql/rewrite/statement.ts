// Rewrites one write in two steps. The first is the client's own statement, aimed at a sink, and only computes the
// rows. The second hands them all to rowcall_sql.write, and gives the count and the RETURNING list. For an update:
//
//   with staged as (update SINK set … from stripe.customers where … returning ROW)
//   update rowcall_sql.update_tally set … from rowcall_sql.write(…, array(select ROW from staged)) customers returning …
//
// So Postgres reads the real table with the client's rights, locks no row, and has every row before one is sent.
import pg from "pg";
import { literal } from "../../../core/database/database.ts";
import type { Edit, Piece } from "./edits.ts";
import { aliasOf, assignmentsOf, conflictColumnsOf, type Write } from "./find.ts";
import { type Returning, readReturning } from "./returning.ts";
import { ROW, staging, type Target } from "./staging.ts";
import type { Tokens } from "./tokens.ts";

/** What rowcall_sql.write is told of its statement. */
interface Plan {
  table: string;
  op: Write["op"];
  most: number;
  /** How many rows are staged at most. A join may repeat a row, so that is far more than `most`. */
  limit: number;
  returned: string[];
  /** The columns of which only some keys are set. */
  merged: string[];
  /** For ON CONFLICT DO NOTHING: the columns or the constraint that it names. */
  conflict?: string[];
  constraint?: string;
}

const quote = pg.escapeIdentifier;
const LIMIT = 10_000;

/** The places of a write's first keyword, its RETURNING, and its end. */
function outline(
  { op, relation, statement }: Write,
  tokens: Tokens,
): { start: number; returning: number; end: number } {
  const start = tokens.before(tokens.at(relation.location), op);
  const end = tokens.seek(start);
  const [first] = statement.returningClause?.exprs ?? [];
  const returning =
    first && "ResTarget" in first ? tokens.before(tokens.at(first.ResTarget.location), "returning") : end;
  return { start, returning, end };
}

/** The second step. */
function sending(write: Write, { table, sink }: Target, staged: string, returning: Returning): Piece[] {
  const { op, relation, statement } = write;
  const { onConflictClause: onConflict } = statement;
  const plan: Plan = {
    table: table.name,
    op,
    most: table.mostRows,
    limit: LIMIT,
    returned: returning.columns,
    merged: assignmentsOf(write).flatMap(({ name = "", indirection }) =>
      indirection && op === "update" ? name : [],
    ),
    conflict: onConflict && conflictColumnsOf(write),
    constraint: onConflict?.infer?.conname,
  };
  const name = quote(table.collection.name);
  const alias = quote(aliasOf(write));
  const call = `rowcall_sql.write(null::${table.schema}.${name},
    pg_catalog.to_regclass(${literal(relation.schemaname ? `${table.schema}.${name}` : name)}), ${literal(JSON.stringify(plan))},
    array(select ${ROW} from ${staged} where ${ROW}->'deleted' is distinct from 'true' limit ${LIMIT})) as ${alias}`;
  const others = returning.others.map(
    (other, at) => ` left join lateral (select ("rowcall ${at}").* from ${staged}
      where (${ROW}->>'id', ${ROW}->>'account') = (${alias}.id, ${alias}.account_id) limit 1) as ${quote(other)} on true`,
  );
  const listed = (plan.returned.length > 0 ? plan.returned : ["id"]).map(quote);
  const head = {
    insert: `insert into rowcall_sql.${quote(sink)} as ${alias} (${listed}) select ${listed} from`,
    update: 'update rowcall_sql.update_tally as "rowcall tally" set "rowcall tally" = null from',
    delete: 'delete from rowcall_sql.delete_tally as "rowcall tally" using',
  }[op];
  return [`${head} ${call}${others.join("")}`, ...returning.pieces];
}

/** `number` tells this write from the others in its text. */
export function rewriteWrite(write: Write, target: Target, tokens: Tokens, number: number): Edit[] {
  const { start, returning: stop, end } = outline(write, tokens);
  const returning = readReturning(write, target.columns, tokens, [stop, end]);
  const staged = `"rowcall staged ${number}"`;
  const first = staging(write, target, tokens, [start, stop], returning.others);
  const second = sending(write, target, staged, returning);
  const { withClause } = write.statement;
  if (write.cteAt === undefined) {
    const pieces = [`${withClause ? "," : " with"} ${staged} as (`, ...first, ") ", ...second];
    return [{ span: tokens.span(start, end), pieces }];
  }
  // A write cannot be nested, so the first step becomes the entry before this one.
  const from = withClause ? tokens.at(withClause.location) : start;
  return [
    {
      span: [write.cteAt, write.cteAt],
      pieces: [` ${staged} as (`, tokens.span(from, start), " ", ...first, "), "],
    },
    { span: tokens.span(from, end), pieces: second },
  ];
}
