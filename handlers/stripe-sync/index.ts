import { createHash } from "node:crypto";
import { RowcallError } from "../../src/core/common/errors.ts";
import { sleep } from "../../src/core/common/time.ts";
import { type Sql, value } from "../../src/core/database/database.ts";
import { findRelation, type Relation, requireColumns } from "../../src/core/database/relation.ts";
import { type Scope, scopeOf, withBuiltIn } from "../../src/core/handler/built-in.ts";
import { type Context, defineHandler, type Handler } from "../../src/core/handler/define.ts";
import { RetryAfterError } from "../../src/core/handler/outcomes.ts";
import { openSession } from "../../src/sources/engine/session.ts";
import { Links } from "./links.ts";
import { type Mapping, readMapping, type StripeSyncOptions } from "./mapping.ts";
import type { Parts } from "./parts.ts";
import { objectChanged, rowChanged } from "./reconcile.ts";
import { rowIdSql, StripeSide } from "./stripe-side.ts";
import { TableSide } from "./table-side.ts";

const WAIT_FOR_IMPORT_MS = 60_000;

async function checkedTable(sql: Sql, { table, stripeId, fields }: Mapping): Promise<Relation> {
  const relation = await findRelation(sql, table, "stripeSync");
  requireColumns(relation, [stripeId], "stripeSync", "stripeId");
  requireColumns(
    relation,
    fields.map(({ column }) => column),
    "stripeSync",
    "fields",
  );
  if (relation.primaryKey.length === 1) return relation;
  throw new RowcallError(
    "no_primary_key",
    `stripeSync: ${relation.name} needs a primary key of one column, for Stripe to hold. Add one.`,
  );
}

/** Until the import is over, a row's object may be in Stripe and not yet in the synced table. */
async function awaitImport(
  { database, halted }: Scope,
  { provider, collection, withPrice }: Mapping,
): Promise<void> {
  const names = withPrice ? [collection, "prices"] : [collection];
  const giveUpAt = performance.now() + WAIT_FOR_IMPORT_MS;
  const imported =
    "select count(*)::int from rowcall.pass where source = $1 and kind = 'scan' and subject = any ($2) and runs > 0";
  while ((await value(database, imported, [provider.name, names])) !== names.length) {
    if (halted.aborted || performance.now() > giveUpAt) {
      throw new RetryAfterError(
        halted.aborted ? 0 : 60_000,
        `Waiting for the first import of ${names.join(" and ")}. Check that "${provider.name}" is in "sources", and see \`rowcall status\`.`,
      );
    }
    await sleep(100, halted);
  }
}

/**
 * Keeps a table of yours and a Stripe collection the same, in both directions. Export it as a handler; it brings
 * companions that watch the synced tables, and on its first run it links the rows and objects that already exist.
 */
export function stripeSync(options: StripeSyncOptions): Handler {
  const mapping = readMapping(options);
  const { provider, collection, stripeId, fields, withPrice } = mapping;
  const { name, retry, concurrency = 4 } = options;
  const origin = `rowcall:stripe-sync:${provider.name}:${collection}`;

  const reconcile = async (
    ctx: Context,
    account: string | undefined,
    act: (parts: Parts) => Promise<void>,
  ): Promise<void> => {
    const scope = scopeOf(ctx);
    const { db } = ctx;
    await awaitImport(scope, mapping);
    const session = await openSession(scope.database, provider, { halted: scope.halted });
    if (account !== undefined && account !== session.account) return;
    const relation = await checkedTable(scope.database, mapping);
    // In other styles, pg reads a date as null, and floats lose digits.
    await db.query(
      `select set_config('rowcall.origin', $1, true), set_config('datestyle', 'ISO', true),
         set_config('intervalstyle', 'postgres', true), set_config('extra_float_digits', '1', true)`,
      [origin],
    );
    const links = new Links(db, session, `${relation.name} ${collection}`);
    const installedMs = await value<string>(
      scope.database,
      "select rowcall.epoch_ms(installed_at) from rowcall.handler where name = $1",
      [scope.handler],
    );
    const stripe = new StripeSide(session, mapping, scope.cause, Number(installedMs));
    await act({ mapping, db, links, stripe, table: new TableSide(db, mapping, relation) });
  };

  const common = { retry, concurrency, transaction: true, timeoutMs: 10 * 60_000 };
  const watching = (watched: string, idColumn: string): Handler =>
    defineHandler({
      ...common,
      table: `stripe.${watched}`,
      on: ["insert", "update"],
      order: { by: [idColumn] },
      handle: ({ row }, ctx) =>
        reconcile(ctx, row.account_id, (parts) => objectChanged(parts, row[idColumn])),
    });
  const ofTable = defineHandler({
    ...common,
    name,
    table: mapping.table,
    on: ["insert", "update", "delete"],
    columns: [stripeId, ...fields.map(({ column }) => column)],
    when: (event) => event.origin !== origin,
    handle: (event, ctx) => reconcile(ctx, undefined, (parts) => rowChanged(parts, event)),
  });

  const index = `${collection}_by_row_${createHash("sha256").update(mapping.rowId).digest("hex").slice(0, 8)}`;
  const statements = async (sql: Sql): Promise<string[]> => {
    await checkedTable(sql, mapping);
    if (await value(sql, "select to_regclass($1) is not null", [`stripe.${index}`])) return [];
    return [`create index ${index} on stripe.${collection} (${rowIdSql(mapping)})`];
  };
  // Locks order these transactions, so each statement must see what was committed before it.
  const readCommitted = true;
  return withBuiltIn(ofTable, {
    readCommitted,
    backfillFirst: true,
    provides: { relations: [], statements },
    companions: {
      [collection]: withBuiltIn(Object.assign(watching(collection, "id"), { imports: true }), {
        readCommitted,
        backfillFirst: true,
      }),
      ...(withPrice && { prices: withBuiltIn(watching("prices", "product"), { readCommitted }) }),
    },
  });
}
