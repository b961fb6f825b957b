import { RowcallError } from "../../core/common/errors.ts";
import { columnValue } from "./columns.ts";
import { storable, unmarked } from "./encoding.ts";
import { activeCollections, type Collection, type Notice, type Observation, tableOf } from "./provider.ts";
import { clock, type Session } from "./session.ts";
import { type Manner, readFamily, readStored, store } from "./store.ts";

const FETCH_TRIES = 5;

const activeOne = ({ provider }: Session, name: string): Collection | undefined =>
  activeCollections(provider).find((collection) => collection.name === name);

/** Fetches the objects that these refer to and that are not there yet, so that a handler can join to them. */
async function fetchRelated(
  session: Session,
  collection: Collection,
  observations: readonly Observation[],
  manner: Manner,
  underWay: Set<string>,
): Promise<void> {
  for (const { id } of observations) underWay.add(`${collection.name} ${id}`);
  for (const [column, name] of Object.entries(collection.references ?? {})) {
    const target = activeOne(session, name);
    if (!target?.fetch) continue;
    const referred = observations.flatMap(
      ({ data }) =>
        (data && (columnValue(column, collection.columns[column] ?? "text", data) as string)) || [],
    );
    const ids = await storable(session.database, referred);
    const stored = ids.length > 0 ? await readStored(session.database, session, target, ids) : new Map();
    for (const id of ids) {
      if (!stored.has(id) && !underWay.has(`${name} ${id}`))
        await fetchObject(session, target, { id }, manner, underWay);
    }
  }
}

/**
 * To a key for another account, every object is missing. So a key whose account is not known must be able to see
 * some other synced object before its word is taken that a stored one is gone.
 */
async function requireRightAccount(
  session: Session,
  collection: Collection,
  missingId: string,
): Promise<void> {
  const { database, provider, api, account } = session;
  if (
    session.verified ||
    (await readStored(database, session, collection, [missingId])).get(missingId)?.deleted !== false
  )
    return;
  const others = await database.rows<{ id: string }>(
    `select o.id from rowcall.synced_object o join ${tableOf(provider, collection)} t on t.id = o.id and t.account_id = $3
     where (o.source, o.collection) = ($1, $2) and o.id <> $4 and not t.deleted
       and o.first_ms <= (select confirmed_ms from rowcall.synced_object where (source, collection, id) = ($1, $2, $4))
     order by o.confirmed_ms desc limit 5`,
    [provider.name, collection.name, account, missingId],
  );
  for (const { id } of others)
    session.verified ||=
      (await collection.fetch?.(api, await unmarked(database, id), undefined)) !== undefined;
  if (
    session.verified ||
    others.length === 0 ||
    (!provider.settings.accountId && (await provider.account(api)) === account)
  )
    return;
  throw new RowcallError(
    "account_conflict",
    `The key finds none of the synced ${collection.name}, so it may be for another account, and nothing was marked deleted. Restore the key, or start afresh with \`rowcall source remove ${provider.name}\`.`,
  );
}

/** Stores an object as the provider has it now. Resolves to whether it exists. */
export async function fetchObject(
  session: Session,
  collection: Collection,
  { id: given, event }: Pick<Observation, "id" | "event">,
  manner: Manner = {},
  underWay = new Set<string>(),
): Promise<boolean> {
  // Users choose some ids, such as a coupon's.
  const id = await storable(session.database, given);
  const providersId = await unmarked(session.database, given);
  const stored =
    collection.parent && (await readStored(session.database, session, collection, [id])).get(id)?.data;
  for (let tries = 0; tries < FETCH_TRIES; tries++) {
    const readMs = await clock(session);
    const data = await collection.fetch?.(session.api, providersId, stored);
    if (!data) await requireRightAccount(session, collection, id);
    const seen = [{ collection: collection.name, id, data, gone: !data, readMs, event }];
    if (session.provider.settings.related) await fetchRelated(session, collection, seen, manner, underWay);
    if ((await store(session, collection, seen, manner)).length === 0) return data !== undefined;
  }
  throw new RowcallError(
    "sync_contended",
    `${id} kept changing while it was being fetched. It will be tried again.`,
  );
}

/** Stores observations of one collection, and fetches each object whose latest state they leave in doubt. */
export async function observe(
  session: Session,
  collection: Collection,
  observations: readonly Observation[],
  manner: Manner = {},
): Promise<void> {
  if (observations.length === 0) return;
  if (session.provider.settings.related)
    await fetchRelated(session, collection, observations, manner, new Set());
  for (const doubt of await store(session, collection, observations, manner)) {
    // With nothing to fetch it by, it was confirmed by another listing of its family just now.
    if (collection.fetch) await fetchObject(session, collection, doubt, manner);
  }
}

/** Stores all of one parent's objects in a collection, and settles those that it no longer has. */
export async function observeFamily(
  session: Session,
  collection: Collection,
  parentId: string,
  manner: Manner = {},
  parentGone = false,
): Promise<number> {
  const { provider, api, database } = session;
  const { name, list, parent } = collection;
  if (!list || !parent) return 0;
  const beganMs = await clock(session);
  let listed = 0;
  for (let position: unknown, more = !parentGone; more; more = position !== undefined) {
    const readMs = listed === 0 ? beganMs : await clock(session);
    const { items, next } = await list(api, { position, parentId });
    const seen = items.map((data) => ({
      collection: name,
      id: provider.idOf(data),
      data: { ...data, [parent.field]: parentId },
      readMs,
    }));
    await observe(session, collection, seen, manner);
    listed += items.length;
    position = next;
  }
  const unlisted = await readFamily(database, session, collection, [parentId], beganMs);
  await observe(
    session,
    collection,
    unlisted.map((id) => ({ collection: name, id, gone: !parent.detachable, readMs: beganMs })),
    manner,
  );
  return listed;
}

async function applyOne(session: Session, collection: Collection, seen: Observation): Promise<void> {
  if (seen.family) return void (await observeFamily(session, collection, seen.id, {}, seen.gone));
  if (seen.partial && !seen.event?.created) {
    // Some fields are no row. If the provider has none either, they are all that there is to store.
    const stored = await readStored(session.database, session, collection, [seen.id]);
    if (!stored.get(seen.id)?.known) await fetchObject(session, collection, seen);
  }
  await observe(session, collection, [seen]);
}

/** Leaves out the notices that have been applied before. */
export async function unseen({ database, provider }: Session, notices: readonly Notice[]): Promise<Notice[]> {
  const ids = notices.flatMap(({ id }) => id ?? []);
  if (ids.length === 0) return [...notices];
  const seen = await database.rows<{ id: string }>(
    "select id from rowcall.seen_notice where source = $1 and id = any ($2)",
    [provider.name, ids],
  );
  return notices.filter(({ id }) => !seen.some((row) => row.id === id));
}

/** Applies a notice. Doing so twice is harmless. */
export async function applyNotice(session: Session, { id, observations }: Notice): Promise<void> {
  const reads = observations.every(
    ({ readMs, collection }) => readMs !== undefined && collection === observations[0]?.collection,
  );
  for (const group of reads && observations.length > 0
    ? [observations]
    : observations.map((seen) => [seen])) {
    const first = group[0] as Observation;
    const collection = activeOne(session, first.collection);
    if (collection)
      await (reads ? observe(session, collection, group) : applyOne(session, collection, first));
  }
  if (id)
    await session.database.rows(
      "insert into rowcall.seen_notice (source, id) values ($1, $2) on conflict do nothing",
      [session.provider.name, id],
    );
}
