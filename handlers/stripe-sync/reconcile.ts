import type { AnyRow, RowEvent } from "../../src/core/handler/define.ts";
import { agree, isEmpty, plan } from "./agree.ts";
import type { Link } from "./links.ts";
import { finishCreate, insertRow, matchingRows, pairRow } from "./pair.ts";
import { inUse, isActive, type Parts, ROW_KEY } from "./parts.ts";

// An event only says which record to look at. What to write follows from how both sides are now, so events
// may come late, twice or in any order, and an echo finds nothing to do.

/** Brings a linked pair into agreement, or deletes the row if its object is gone. Resolves to the object's id. */
async function settle(
  parts: Parts,
  link: Link,
  objectId: string,
  row: AnyRow,
  isFresh = false,
): Promise<string> {
  const { mapping, table, links, stripe } = parts;
  const loaded = await stripe.load(objectId, link.base.otherPrices);
  const remote =
    loaded && !loaded.deleted ? await stripe.finish(loaded, link.rowKey, link.base.price) : undefined;
  if (remote && (inUse(mapping, remote) || link.base.archived)) {
    const merged = await plan(parts, link, row, remote);
    if (isFresh || isEmpty(merged.push)) return agree(parts, link, row, remote, merged);
    // The synced table may be behind, and an edit in Stripe must not be written over unseen.
    await stripe.refresh(remote.id);
    return settle(parts, link, objectId, row, true);
  }
  if (mapping.deletes === "both" || mapping.deletes === "fromStripe") {
    await table.delete(link.rowKey);
    await links.remove(link.rowKey);
  }
  return objectId;
}

/** Resolves to the id of the row's object, if there is such a row and it has one. */
async function reconcile(
  parts: Parts,
  rowKey: string,
  from: { row: true } | { objectId: string },
): Promise<string | undefined> {
  const { mapping, table, links, stripe } = parts;
  await links.lock("row", rowKey);
  const before = await links.find("row_key", rowKey);
  let link = before && !before.objectId ? await finishCreate(parts, before) : before;
  const found = await table.get(rowKey);
  if (!found) return undefined;
  const row: AnyRow = { ...found, [ROW_KEY]: rowKey };
  const named = row[mapping.stripeId];

  if (before?.objectId && !named) {
    // The row has lost its id, or is another row under the same key. Only its own event can tell which.
    if (!("row" in from)) return before.objectId;
    const remote = await stripe.load(before.objectId);
    if (!remote || remote.deleted) {
      await links.retire(rowKey, "left", true);
      link = undefined;
    }
  }
  if (!link || (named && named !== link.objectId))
    link = await pairRow(parts, rowKey, row, "objectId" in from ? from.objectId : undefined);
  return link?.objectId ? settle(parts, link, link.objectId, row) : undefined;
}

/** The row of this key is no more, though another may have taken the key since. */
async function rowGone(
  parts: Parts,
  rowKey: string,
  named: string | null,
  wasDeleted: boolean,
): Promise<void> {
  const { mapping, table, links, stripe } = parts;
  const found = await links.find("row_key", rowKey);
  const link = found && !found.objectId && wasDeleted ? await finishCreate(parts, found) : found;
  const objectId = link?.objectId ?? named;
  if (!objectId || (!link && (await links.find("object_id", objectId)))) return;
  if ((await table.find({ [mapping.stripeId]: objectId })).length > 0) return;

  const passesOn = wasDeleted && (mapping.deletes === "both" || mapping.deletes === "toStripe");
  const remote = passesOn ? await stripe.load(objectId) : undefined;
  if (remote && !remote.deleted) await stripe.remove(remote);
  if (!link) await links.claim(rowKey, objectId, { fields: {} });
  await links.retire(rowKey, passesOn ? "removed" : "left", !wasDeleted);
}

export async function rowChanged(
  parts: Parts,
  { op, row }: RowEvent<AnyRow, "insert" | "update" | "delete">,
): Promise<void> {
  const { mapping, table, links } = parts;
  const rowKey = table.keyOf(row);
  await links.lock("row", rowKey);
  if (op === "delete") return rowGone(parts, rowKey, row[mapping.stripeId], true);
  // A link from before an insert is an earlier row's, as after a truncate, unless the row has its id by now.
  if (op === "insert" && !row[mapping.stripeId] && (await table.get(rowKey)))
    await rowGone(parts, rowKey, null, false);
  await reconcile(parts, rowKey, { row: true });
}

export async function objectChanged(parts: Parts, objectId: string): Promise<void> {
  const { mapping, table, links, stripe } = parts;
  await links.lock("object", objectId);
  const link = await links.find("object_id", objectId);
  if (link && !link.base.retired && (await reconcile(parts, link.rowKey, { objectId })) === objectId) return;
  const remote = await stripe.load(objectId);
  if (!remote) return;
  const kept = await links.find("object_id", objectId);
  // One that was archived in place of being deleted comes back if it is made active again.
  if (kept && !(kept.base.retired === "removed" && isActive(remote))) return;
  if (kept) await links.remove(kept.rowKey);

  const heldKey = kept ? null : stripe.read(remote, mapping.rowId);
  const byId = (await table.find({ [mapping.stripeId]: objectId })).map((row) => table.keyOf(row));
  for (const rowKey of [...byId, ...(heldKey ? [String(heldKey)] : await matchingRows(parts, remote))]) {
    await reconcile(parts, rowKey, { objectId });
    if (await links.find("object_id", objectId)) return;
  }
  // Waiting for those rows may have shown it to be archived or replaced.
  const current = await stripe.load(objectId);
  const rowKey = current && inUse(mapping, current) ? await insertRow(parts, current) : undefined;
  if (rowKey) await reconcile(parts, rowKey, { objectId });
}
