import type { AnyRow } from "../../src/core/handler/define.ts";
import { PermanentError } from "../../src/core/handler/outcomes.ts";
import { isRefusal } from "../../src/sources/engine/failures.ts";
import type { Base, Link } from "./links.ts";
import { canonical, PRICE } from "./mapping.ts";
import { allFields, inUse, isActive, outgoing, type Parts, recordOf } from "./parts.ts";
import type { Remote } from "./stripe-side.ts";
import { validate } from "./validate.ts";

// Finds or makes the other side of a row or an object that has none.

const unlinkable = (message: string): Error =>
  Object.assign(new PermanentError(message), { code: "invalid_record" });

async function firstFree({ links }: Parts, objectIds: readonly string[]): Promise<string | undefined> {
  for (const id of objectIds) if (!(await links.find("object_id", id))) return id;
  return undefined;
}

/** The keys of the rows that `matchOn` pairs with an object. */
export async function matchingRows({ mapping, table, stripe, db }: Parts, remote: Remote): Promise<string[]> {
  if (mapping.matchOn.length === 0 || !stripe.isOld(remote) || !isActive(remote)) return [];
  const values: AnyRow = { [mapping.stripeId]: null };
  for (const field of mapping.fields.filter(({ column }) => mapping.matchOn.includes(column))) {
    values[field.column] = await field.fromStripe(stripe.read(remote, field.path), db);
    if (values[field.column] === null) return [];
  }
  return (await table.find(values)).map((row) => table.keyOf(row));
}

/** The ids of the objects that `matchOn` pairs with a row. */
async function matchingObjects({ mapping, table, stripe, db }: Parts, row: AnyRow): Promise<string[]> {
  const compared = mapping.fields.filter(({ column }) => mapping.matchOn.includes(column));
  if (compared.length === 0 || compared.some(({ column }) => row[column] === null)) return [];
  const values: AnyRow = {};
  for (const { path, column, toStripe } of compared) values[path] = await toStripe(row[column], db);
  const ids: string[] = [];
  for (const id of await stripe.matching(values)) {
    const remote = (await stripe.load(id)) as Remote;
    const alike = Object.entries(values).every(
      ([path, value]) => canonical(stripe.read(remote, path)) === canonical(value),
    );
    if (alike && (await table.find({ [mapping.stripeId]: id })).length === 0) ids.push(id);
  }
  return ids;
}

/** Carries out the create that a link intends, unless an earlier try has. */
export async function finishCreate(
  parts: Parts,
  { rowKey, nonce, base: { creating = {}, fields } }: Link,
): Promise<Link> {
  const { links, stripe } = parts;
  const objectId =
    (await firstFree(parts, await stripe.holding(rowKey))) ??
    (await stripe.create(creating, nonce).catch(async (error) => {
      if (isRefusal(error)) await links.abandon(rowKey);
      throw error;
    }));
  return links.claim(rowKey, objectId, { fields });
}

async function adopt(
  { mapping, links, stripe, table }: Parts,
  rowKey: string,
  objectId: string,
): Promise<Link> {
  const remote = await stripe.load(objectId);
  // Were this taken for a deletion, a key for the wrong account would empty the table.
  if (!remote || remote.deleted) {
    throw unlinkable(
      `Stripe has no ${objectId}. Correct the row's ${mapping.stripeId}, or set it to null to make a new object.`,
    );
  }
  const taken = await links.find("object_id", objectId);
  if (taken && (await table.get(taken.rowKey)))
    throw unlinkable(`${objectId} is linked to another row. Correct this row's ${mapping.stripeId}.`);
  // The row may be that one under a new primary key.
  if (taken) await links.remove(taken.rowKey);
  return links.claim(
    rowKey,
    objectId,
    taken && !taken.base.retired ? taken.base : { fields: {}, archived: !inUse(mapping, remote) },
  );
}

/** Links a row to the object that it names, or that names it, or that matches it, or else to a new one. */
export async function pairRow(
  parts: Parts,
  rowKey: string,
  row: AnyRow,
  suggested: string | undefined,
): Promise<Link | undefined> {
  const { mapping, links, stripe } = parts;
  if (row[mapping.stripeId]) return adopt(parts, rowKey, row[mapping.stripeId]);
  const candidates = [...(await stripe.holding(rowKey)), ...(await matchingObjects(parts, row))];
  const partner = await firstFree(
    parts,
    candidates.sort((a, b) => Number(b === suggested) - Number(a === suggested)),
  );
  if (partner) return adopt(parts, rowKey, partner);
  if (mapping.fields.every(({ direction }) => direction === "fromStripe")) return undefined;

  await validate(mapping.validate, recordOf(mapping, row));
  const values = await outgoing(parts, row);
  const fields: Base["fields"] = {};
  for (const { column, path } of allFields(mapping)) {
    if (path in values && !path.startsWith(PRICE))
      fields[column] = [canonical(row[column]), canonical(values[path])];
  }
  return finishCreate(parts, await links.intend(rowKey, { fields, creating: stripe.toCreate(values) }));
}

/** Makes a row for an object. Resolves to its key, unless no field comes from Stripe. */
export async function insertRow(
  { mapping, table, links, stripe, db }: Parts,
  remote: Remote,
): Promise<string | undefined> {
  const incoming = mapping.fields.filter(({ direction }) => direction !== "toStripe");
  if (incoming.length === 0) return undefined;
  const values: AnyRow = {};
  for (const { column, path, fromStripe } of incoming) {
    const value = stripe.read(remote, path);
    await stripe.requireWhole(remote.id, path, value);
    values[column] = await fromStripe(value, db);
  }
  await validate(mapping.validate, values);
  // A null leaves the column to its default.
  const present = Object.entries(values).filter(([, value]) => value !== null);
  const row = await table.insert({ ...Object.fromEntries(present), [mapping.stripeId]: remote.id });
  const fields: Base["fields"] = {};
  for (const { column, path } of mapping.fields)
    fields[column] = [canonical(row[column]), canonical(stripe.read(remote, path))];
  const rowKey = table.keyOf(row);
  // An earlier row may have had this key, before a truncate.
  await links.retire(rowKey, "left");
  await links.claim(rowKey, remote.id, { fields, price: remote.data.default_price?.id });
  return rowKey;
}
