import pg from "pg";
import { IMPORT_ORIGIN } from "../../core/3-dispatch/filter.ts";
import { type Sql, value } from "../../core/database/database.ts";
import { type Columns, columnValue } from "./columns.ts";
import { type Decision, decide, decideMissing, type Stored, type Write } from "./decide.ts";
import { readDescribed } from "./described.ts";
import { storable } from "./encoding.ts";
import { givingWay, lockRows } from "./locked-rows.ts";
import { KNOWN, readKnown } from "./missing-rows.ts";
import {
  activeCollections,
  type Collection,
  type Data,
  type Observation,
  partOf,
  subjectOf,
  tableOf,
} from "./provider.ts";
import type { Session } from "./session.ts";
import { columnsOf, PAST_GUARD, primaryKeyOf } from "./tables.ts";
import { versionOf } from "./versions.ts";

/** How a write came about. */
export interface Manner {
  /** The first scan, whose rows are history unless they show otherwise. */
  importing?: boolean;
  /** Rows are written even if they have not changed. */
  refilling?: boolean;
  /** The provider still lists older objects, so one that it does not have has not aged out. */
  retained?: boolean;
  /** Set for a write of our own. */
  origin?: string;
  /** See rowcall.event. */
  cause?: string;
}

/** See `givingWay`. */
type Attempt = Manner & { givesWay: boolean };

type Accepted = Exclude<Decision, string> & { id: string; isNew: boolean; event: Observation["event"] };

const VOLUMES = ["quiet", "silent", "loud"] as const;

export async function readStored(
  sql: Sql,
  { provider, account }: Session,
  collection: Collection,
  ids: readonly string[],
): Promise<Map<string, Stored>> {
  const rows = await sql.rows<Stored & { id: string }>(
    `select t.id, t.data, t.deleted, (
       select ${KNOWN}
       from rowcall.synced_object o where (o.source, o.collection, o.id) = ($1, $2, t.id)
     ) as known
     from unnest($3::text[]) wanted(id),
       lateral (select * from ${tableOf(provider, collection)} t where t.id = wanted.id and coalesce(t.account_id, $4) = $4 limit 1) t`,
    [provider.name, collection.name, ids, account],
  );
  return new Map(rows.map((row) => [row.id, row]));
}

/** The ids of a parent's objects that are not deleted, and were last confirmed before a time. */
export async function readFamily(
  sql: Sql,
  { provider, account }: Session,
  collection: Collection,
  parentIds: readonly string[],
  beforeMs: number,
): Promise<string[]> {
  return value(
    sql,
    `select to_json(array(
       select o.id from rowcall.synced_object o join ${tableOf(provider, collection)} t on t.id = o.id and t.account_id = $4
       where (o.source, o.collection) = ($1, $2) and o.parent_id = any ($3) and o.confirmed_ms < $5 and not t.deleted))`,
    [provider.name, collection.name, parentIds, account, beforeMs],
  );
}

async function upsert(
  sql: Sql,
  { provider, account }: Session,
  collection: Collection,
  columns: Columns,
  writes: readonly (Write & { id: string })[],
): Promise<void> {
  const table = tableOf(provider, collection);
  const names = columnsOf(columns).map(pg.escapeIdentifier);
  const key = primaryKeyOf(provider);
  // To set a key's column is to wait for every transaction that has added a row which refers to this one.
  const set = columnsOf(columns).flatMap((name) => (key.includes(name) ? [] : pg.escapeIdentifier(name)));
  const entries = Object.entries(columns);
  const rows = writes.map(({ id, data, deleted }) => {
    const row: Data = { id, account_id: account, deleted, data };
    for (const [name, column] of entries) row[name] = columnValue(name, column, data);
    return row;
  });
  // Over a null row, a domain of the user's would refuse each column that is left out.
  await sql.rows(
    `insert into ${table} (${names}) select ${names} from jsonb_populate_recordset(row((null::${table}).*)::${table}, $1)
     on conflict (${key}) do update set (${set}) = (${set.map((name) => `excluded.${name}`)})`,
    [JSON.stringify(rows)],
  );
}

/** Each embedded collection's objects follow their parents, in the same transaction. */
async function storeEmbedded(
  sql: Sql,
  session: Session,
  collection: Collection,
  parents: readonly Accepted[],
  manner: Attempt,
  nowMs: number,
): Promise<void> {
  const { provider } = session;
  for (const child of activeCollections(provider)) {
    if (child.parent?.collection !== collection.name || !child.parent.embedded || parents.length === 0)
      continue;
    const { embedded, field } = child.parent;
    const itemsOf = (parentId: string, parent: Data): Data[] | undefined =>
      embedded(parent)?.map((item) => ({ ...item, [field]: parentId }));
    const families = parents.flatMap(({ id, data, event }) => {
      const earlier = event?.previous && itemsOf(id, event.previous);
      const items = itemsOf(id, data)?.map((item): Observation => {
        const previous = earlier?.find((other) => provider.idOf(other) === provider.idOf(item));
        return {
          collection: child.name,
          id: provider.idOf(item),
          data: item,
          readMs: nowMs,
          event: event && previous && { atMs: event.atMs, previous },
        };
      });
      return items ? [{ id, items }] : [];
    });
    const present = new Map(families.flatMap(({ items }) => items.map((seen) => [seen.id, seen])));
    const before = await readFamily(
      sql,
      session,
      child,
      families.map(({ id }) => id),
      nowMs,
    );
    const seen: Observation[] = [
      ...present.values(),
      ...before.filter((id) => !present.has(id)).map((id) => ({ collection: child.name, id, gone: true })),
    ];
    await storeIn(sql, session, child, seen, manner);
  }
}

async function storeIn(
  sql: Sql,
  session: Session,
  collection: Collection,
  observations: readonly Observation[],
  manner: Attempt,
): Promise<Observation[]> {
  if (observations.length === 0) return [];
  const { provider } = session;
  const where = [provider.name, collection.name];
  // A collection has one writer at a time, so what is read next stays true until the commit.
  const nowMs = Number(
    await value(
      sql,
      "select rowcall.clock_ms() from (select from rowcall.collection where (source, name) = ($1, $2) for no key update) locked",
      where,
    ),
  );
  const stored = await readStored(
    sql,
    session,
    collection,
    observations.map(({ id }) => id),
  );
  const missing = await readKnown(
    sql,
    provider,
    collection,
    observations.flatMap(({ id }) => (stored.has(id) ? [] : id)),
  );
  // The table has been read, so it gains no column before the commit.
  const columns = collection.describe
    ? await readDescribed(sql, tableOf(provider, collection))
    : collection.columns;
  const { createdMsOf = provider.createdMsOf } = collection;
  const always = {
    collection,
    createdMsOf,
    reusesIds: provider.sharesIds,
    nowMs,
    importing: manner.importing ?? false,
    refilling: manner.refilling ?? false,
    mutating: manner.origin !== undefined,
    retained: manner.retained ?? false,
  };

  const doubts: Observation[] = [];
  const accepted: Accepted[] = [];
  for (const seen of observations) {
    const [row, former] = [stored.get(seen.id), missing.get(seen.id)];
    const subject = subjectOf(collection.name, partOf(provider, seen.data ?? row?.data));
    const importedFromMs = session.isImported(subject) ? (provider.settings.sinceMs ?? 0) : undefined;
    const given = { ...always, startedMs: session.startedMs(subject), importedFromMs };
    const decision = former ? decideMissing(seen, former, given) : decide(seen, row, given);
    if (decision === "fetch") doubts.push(seen);
    else if (decision !== "ignore")
      accepted.push({ ...decision, id: seen.id, event: seen.event, isNew: !former && !row?.known });
  }

  const changing = accepted.flatMap(({ id, writes }) => (writes.length > 0 && stored.has(id) ? id : []));
  if (manner.givesWay) await lockRows(sql, tableOf(provider, collection), session.account, changing);

  // A row has at most one write of each of the first two kinds, and two loud ones: an insert and its deletion.
  for (const volume of VOLUMES) {
    for (const turn of [0, 1]) {
      const writes = accepted.flatMap(({ id, writes }) =>
        writes
          .filter((write) => write.volume === volume)
          .slice(turn, turn + 1)
          .map((write) => ({ ...write, id })),
      );
      if (writes.length === 0) break;
      await sql.rows(
        `select set_config('rowcall.capture', $1, true), set_config('rowcall.origin', $2, true), set_config('rowcall.cause', $3, true), ${PAST_GUARD}`,
        [
          volume === "silent" ? "off" : "on",
          volume === "quiet" ? IMPORT_ORIGIN : (manner.origin ?? "rowcall:sync"),
          manner.cause ?? "",
        ],
      );
      await upsert(sql, session, collection, columns, writes);
    }
  }

  const known = accepted.map(({ id, data, known, writes }) => ({
    id,
    ...known,
    parentId: collection.parent ? columnValue(collection.parent.field, "text", data) : partOf(provider, data),
    createdMs: createdMsOf(data),
    updatedMs: versionOf(collection, data),
    // Whoever waits for handlers needs the last transaction that gave them an event.
    changed: writes.some(({ volume }) => volume !== "silent"),
  }));
  await sql.rows(
    `with counted as (
       update rowcall.collection set objects = objects + $4, changes = changes + $5 where (source, name) = ($1, $2) and $4::int + $5::int > 0
     ) select rowcall.confirm_objects($1, $2, $3)`,
    [
      ...where,
      JSON.stringify(known),
      accepted.filter(({ isNew }) => isNew).length,
      known.filter(({ id, changed }) => changed || missing.has(id)).length,
    ],
  );
  await storeEmbedded(sql, session, collection, accepted, manner, nowMs);
  return doubts;
}

/** Stores observations of one collection, in order and in one transaction. Returns those that a fetch must settle. */
export async function store(
  session: Session,
  collection: Collection,
  observations: readonly Observation[],
  manner: Manner,
): Promise<Observation[]> {
  const clean = await storable(session.database, [
    ...new Map(observations.map((seen) => [seen.id, seen])).values(),
  ]);
  return givingWay(session.database, (sql, givesWay) =>
    storeIn(sql, session, collection, clean, { ...manner, givesWay }),
  );
}
