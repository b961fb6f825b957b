import type { AnyRow } from "../../src/core/handler/define.ts";
import { isRefusal } from "../../src/sources/engine/failures.ts";
import type { Base, Link } from "./links.ts";
import { canonical, type Field, PRICE } from "./mapping.ts";
import { type Merged, merge } from "./merge.ts";
import { allFields, inUse, outgoing, type Parts, recordOf } from "./parts.ts";
import { isAmount, type Remote } from "./stripe-side.ts";
import { validate } from "./validate.ts";

export const isEmpty = (values: AnyRow): boolean => Object.keys(values).length === 0;

/** What a linked row and object would each need to be written. */
export function plan(
  { mapping, stripe, db }: Parts,
  { base }: Link,
  row: AnyRow,
  remote: Remote,
): Promise<Merged> {
  // A product without a price has no amount, and says nothing of the price's other fields.
  const inStripe = ({ path, column }: Field): unknown =>
    path.startsWith(PRICE) && !remote.data.default_price && !isAmount(path)
      ? base.fields[column]?.[1]
      : stripe.read(remote, path);
  return merge(allFields(mapping), { row, stripe: inStripe, base: base.fields }, mapping.winner, db);
}

/**
 * The row is locked only here, so that no call to Stripe holds up the application. An edit that came meanwhile
 * is kept, and is merged when its own event runs. Corrects `fields` to what was written.
 */
async function writeRow(
  { table }: Parts,
  { rowKey, base }: Link,
  row: AnyRow,
  wanted: AnyRow,
  fields: Base["fields"],
): Promise<void> {
  if (isEmpty(wanted)) return;
  const latest = await table.get(rowKey, "for no key update");
  const writes = Object.fromEntries(
    Object.entries(wanted).filter(
      ([column]) => latest && canonical(latest[column]) === canonical(row[column]),
    ),
  );
  const written = isEmpty(writes) ? {} : await table.update(rowKey, writes);
  for (const [column, [, inStripe]] of Object.entries(fields)) {
    if (column in writes) fields[column] = [canonical(written[column]), inStripe];
    else if (column in wanted) fields[column] = base.fields[column] ?? [null, null];
  }
}

/** Writes both sides as planned, and saves what they now agree on. Resolves to the object's id. */
export async function agree(
  parts: Parts,
  link: Link,
  row: AnyRow,
  remote: Remote,
  { push, pull, fields }: Merged,
): Promise<string> {
  const { mapping, links, stripe } = parts;
  for (const { column, path } of mapping.fields)
    if (column in pull) await stripe.requireWhole(remote.id, path, stripe.read(remote, path));
  if (!isEmpty(push) || !isEmpty(pull))
    await validate(mapping.validate, recordOf(mapping, { ...row, ...pull }));

  let { id, data } = remote;
  let { otherPrices } = link.base;
  if (!isEmpty(push)) {
    id = await stripe
      .push(remote, push, await outgoing(parts, { ...row, ...pull }), link.nonce)
      .catch((error) => {
        if (!isRefusal(error) || error.code !== "resource_missing") throw error;
        throw new Error(
          "Stripe no longer has something that this record refers to. The retry will see if that was the record itself.",
          { cause: error },
        );
      });
    // When the price is taken away, none of the product's others may stand in for it.
    if (mapping.withPrice && Object.entries(push).some(([path, value]) => isAmount(path) && value === null)) {
      otherPrices = await stripe.activePrices(id);
    }
    data = (await stripe.load(id, otherPrices))?.data ?? data;
  }
  await writeRow(
    parts,
    link,
    row,
    { ...pull, ...(row[mapping.stripeId] !== id && { [mapping.stripeId]: id }) },
    fields,
  );
  await links.save(link.rowKey, id, {
    fields,
    price: data.default_price?.id,
    otherPrices,
    archived: !inUse(mapping, remote),
  });
  return id;
}
