import type { AnyRow, Queryable } from "../../src/handler/define.ts";
import { PermanentError } from "../../src/handler/outcomes.ts";
import { isRefusal } from "../../src/sources/failures.ts";
import type { Base, Link, Links } from "./links.ts";
import { canonical, type Field, type Mapping, PRICE } from "./mapping.ts";
import { merge } from "./merge.ts";
import { isAmount, type Remote, type StripeSide } from "./stripe-side.ts";
import type { TableSide } from "./table-side.ts";
import { validate } from "./validate.ts";

export interface Parts {
  mapping: Mapping;
  db: Queryable;
  table: TableSide;
  stripe: StripeSide;
  links: Links;
}

/** Stands for the row's primary key among its fields. No column can have this name. */
const ROW_KEY = "";

const unlinkable = (message: string): Error =>
  Object.assign(new PermanentError(message), { code: "invalid_record" });

/**
 * Brings one record's two sides into agreement. An event only says which record to look at: what to write
 * follows from how both sides are now, so events may come late, twice or in any order, and an echo finds
 * nothing to do.
 */
export class Reconciler {
  readonly #parts: Parts;
  /** The mapping's fields, and the row's key as one more. */
  readonly #fields: Field[];

  constructor(parts: Parts) {
    const { mapping } = parts;
    const asText = async (value: unknown): Promise<string> => String(value);
    this.#parts = parts;
    this.#fields = [
      ...mapping.fields,
      { column: ROW_KEY, path: mapping.rowId, direction: "toStripe", toStripe: asText, fromStripe: asText },
    ];
  }

  async rowChanged(changed: AnyRow, wasDeleted: boolean): Promise<void> {
    const { mapping, table, links, stripe } = this.#parts;
    const rowKey = table.keyOf(changed);
    if ((await this.#reconcile(rowKey)) !== undefined || !wasDeleted) return;

    const link = await links.find("row_key", rowKey);
    const objectId: string | null = link?.objectId ?? changed[mapping.stripeId];
    if (!objectId || (!link && (await links.find("object_id", objectId)))) return;
    if ((await table.find({ [mapping.stripeId]: objectId })).length > 0) return;
    const remote = await stripe.load(objectId);
    const passesOn = mapping.deletes === "both" || mapping.deletes === "toStripe";
    if (remote && !remote.deleted && passesOn) await stripe.remove(remote);
    // The link stays, so that what is left in Stripe is not taken for a new object.
    await links.claim(rowKey, objectId, { fields: {}, removed: passesOn });
  }

  async objectChanged(objectId: string): Promise<void> {
    const { mapping, table, links, stripe } = this.#parts;
    await links.lock("object", objectId);
    const link = await links.find("object_id", objectId);
    if (link && (await this.#reconcile(link.rowKey)) === objectId) return;
    const remote = await stripe.load(objectId);
    if (!remote) return;
    const kept = await links.find("object_id", objectId);
    if (kept && !(kept.base.removed && this.#inUse(remote, true))) return;
    if (kept) await links.remove(kept.rowKey);

    const heldKey = stripe.read(remote, mapping.rowId);
    const byId = (await table.find({ [mapping.stripeId]: objectId })).map((row) => table.keyOf(row));
    for (const rowKey of [
      ...byId,
      ...(heldKey && !kept ? [String(heldKey)] : await this.#matchingRows(remote)),
    ]) {
      await this.#reconcile(rowKey, objectId);
      if (await links.find("object_id", objectId)) return;
    }
    // Waiting for those rows may have shown it to be archived or replaced.
    const current = await stripe.load(objectId);
    if (current && this.#inUse(current)) await this.#insert(current);
  }

  /** Archiving counts as deleting, unless `active` is one of the fields. */
  #inUse({ deleted, data }: Remote, strictly = false): boolean {
    return (
      !deleted && (data.active !== false || (!strictly && this.#fields.some(({ path }) => path === "active")))
    );
  }

  async #matchingRows(remote: Remote): Promise<string[]> {
    const { mapping, table, stripe, db } = this.#parts;
    if (mapping.matchOn.length === 0 || !stripe.isOld(remote) || !this.#inUse(remote, true)) return [];
    const values: AnyRow = { [mapping.stripeId]: null };
    for (const field of mapping.fields.filter(({ column }) => mapping.matchOn.includes(column))) {
      values[field.column] = await field.fromStripe(stripe.read(remote, field.path), db);
      if (values[field.column] === null) return [];
    }
    return (await table.find(values)).map((row) => table.keyOf(row));
  }

  async #insert(remote: Remote): Promise<void> {
    const { mapping, table, links, stripe, db } = this.#parts;
    const incoming = mapping.fields.filter(({ direction }) => direction !== "toStripe");
    if (incoming.length === 0) return;
    const values: AnyRow = {};
    for (const field of incoming)
      values[field.column] = await field.fromStripe(stripe.read(remote, field.path), db);
    await validate(mapping.validate, values);
    // A null leaves the column to its default.
    const row = await table.insert({
      ...Object.fromEntries(Object.entries(values).filter(([, value]) => value !== null)),
      [mapping.stripeId]: remote.id,
    });
    const fields: Base["fields"] = {};
    for (const { column, path } of mapping.fields)
      fields[column] = [canonical(row[column]), canonical(stripe.read(remote, path))];
    await links.claim(table.keyOf(row), remote.id, { fields, price: remote.data.default_price?.id });
    await this.#reconcile(table.keyOf(row));
  }

  /** The row's values as Stripe would have them, by path. */
  async #outgoing(row: AnyRow): Promise<AnyRow> {
    const values: AnyRow = {};
    for (const { direction, path, column, toStripe } of this.#fields) {
      if (direction !== "fromStripe") values[path] = await toStripe(row[column], this.#parts.db);
    }
    return values;
  }

  #record(row: AnyRow): AnyRow {
    return Object.fromEntries(this.#parts.mapping.fields.map(({ column }) => [column, row[column]]));
  }

  /** The free object that an unlinked row stands for, if there is one. */
  async #partnerOf(rowKey: string, row: AnyRow, suggested: string | undefined): Promise<string | undefined> {
    const { mapping, links, stripe, db } = this.#parts;
    const candidates = await stripe.holding(rowKey);
    const compared = mapping.fields.filter(({ column }) => mapping.matchOn.includes(column));
    if (compared.length > 0 && compared.every(({ column }) => row[column] !== null)) {
      const values: AnyRow = {};
      for (const { path, column, toStripe } of compared) values[path] = await toStripe(row[column], db);
      for (const id of await stripe.matching(values)) {
        const remote = (await stripe.load(id)) as Remote;
        const alike = Object.entries(values).every(
          ([path, value]) => canonical(stripe.read(remote, path)) === canonical(value),
        );
        if (alike && (await this.#parts.table.find({ [mapping.stripeId]: id })).length === 0)
          candidates.push(id);
      }
    }
    for (const id of candidates.sort((a, b) => Number(b === suggested) - Number(a === suggested))) {
      if (!(await links.find("object_id", id))) return id;
    }
    return undefined;
  }

  async #finishCreate({ rowKey, nonce, base: { creating = {}, fields } }: Link): Promise<Link> {
    const { links, stripe } = this.#parts;
    const objectId = await stripe.create(creating, nonce).catch(async (error) => {
      if (isRefusal(error)) await links.abandon(rowKey);
      throw error;
    });
    return links.claim(rowKey, objectId, { fields });
  }

  /** Links a row to the object that it names, or that names it, or that matches it, or else to a new one. */
  async #link(rowKey: string, row: AnyRow, suggested: string | undefined): Promise<Link | undefined> {
    const { mapping, links, stripe, table } = this.#parts;
    const objectId: string | undefined =
      row[mapping.stripeId] ?? (await this.#partnerOf(rowKey, row, suggested));
    if (objectId) {
      const remote = await stripe.load(objectId);
      // Were this taken for a deletion, a key for the wrong account would empty the table.
      if (!remote || remote.deleted)
        throw unlinkable(
          `Stripe has no ${objectId}. Correct the row's ${mapping.stripeId}, or set it to null to make a new object.`,
        );
      const taken = await links.find("object_id", objectId);
      if (taken && (await table.get(taken.rowKey)))
        throw unlinkable(`${objectId} is linked to another row. Correct this row's ${mapping.stripeId}.`);
      // The row may be that one under a new primary key.
      if (taken) await links.remove(taken.rowKey);
      return links.claim(
        rowKey,
        objectId,
        taken && !taken.base.removed ? taken.base : { fields: {}, archived: !this.#inUse(remote) },
      );
    }
    if (mapping.fields.every(({ direction }) => direction === "fromStripe")) return undefined;

    await validate(mapping.validate, this.#record(row));
    const values = await this.#outgoing(row);
    const fields: Base["fields"] = {};
    for (const { column, path } of this.#fields) {
      if (path in values && !path.startsWith(PRICE))
        fields[column] = [canonical(row[column]), canonical(values[path])];
    }
    return this.#finishCreate(await links.intend(rowKey, { fields, creating: stripe.toCreate(values) }));
  }

  /** Resolves to the id of the row's object, to null if it has none, and to undefined if there is no such row. */
  async #reconcile(rowKey: string, suggested?: string): Promise<string | null | undefined> {
    const { mapping, table, links, stripe } = this.#parts;
    await links.lock("row", rowKey);
    let link = await links.find("row_key", rowKey);
    if (link && !link.objectId) link = await this.#finishCreate(link);
    const found = await table.get(rowKey);
    if (!found) return undefined;
    const row: AnyRow = { ...found, [ROW_KEY]: rowKey };
    const named = row[mapping.stripeId];
    if (!link || link.base.removed || (named && named !== link.objectId))
      link = await this.#link(rowKey, row, suggested);
    if (!link?.objectId) return null;

    const loaded = await stripe.load(link.objectId);
    const remote =
      loaded && !loaded.deleted ? await stripe.finish(loaded, rowKey, link.base.price) : undefined;
    if (remote && (this.#inUse(remote) || link.base.archived)) return this.#agree(link, row, remote);
    if (mapping.deletes === "both" || mapping.deletes === "fromStripe") {
      await table.delete(rowKey);
      await links.remove(rowKey);
    }
    return link.objectId;
  }

  async #agree({ rowKey, nonce, base }: Link, row: AnyRow, remote: Remote): Promise<string> {
    const { mapping, table, links, stripe, db } = this.#parts;
    // A product without a price has no amount, and says nothing of the price's other fields.
    const inStripe = ({ path, column }: Field): unknown =>
      path.startsWith(PRICE) && !remote.data.default_price && !isAmount(path)
        ? base.fields[column]?.[1]
        : stripe.read(remote, path);
    const { push, pull, fields } = await merge(
      this.#fields,
      { row, stripe: inStripe, base: base.fields },
      mapping.winner,
      db,
    );
    const pushes = Object.keys(push).length > 0;
    if (pushes || Object.keys(pull).length > 0)
      await validate(mapping.validate, this.#record({ ...row, ...pull }));

    let { id: objectId, data } = remote;
    if (pushes) {
      try {
        objectId = await stripe.push(remote, push, await this.#outgoing({ ...row, ...pull }), nonce);
      } catch (error) {
        // It may have been deleted in Stripe, which then has an event of its own.
        if (isRefusal(error)) await stripe.refresh(objectId);
        if (isRefusal(error) && (await stripe.load(objectId))?.deleted) return objectId;
        throw error;
      }
      data = (await stripe.load(objectId))?.data ?? data;
    }

    // The row is locked only now, so that no call to Stripe holds up the application. An edit that came
    // meanwhile is kept, and is merged when its own event runs.
    const writes: AnyRow = {
      ...pull,
      ...(row[mapping.stripeId] !== objectId && { [mapping.stripeId]: objectId }),
    };
    const latest = Object.keys(writes).length > 0 ? await table.get(rowKey, "for no key update") : undefined;
    for (const column of Object.keys(writes)) {
      if (latest && canonical(latest[column]) === canonical(row[column])) continue;
      delete writes[column];
      if (column in pull) fields[column] = base.fields[column] ?? [null, null];
    }
    const written = Object.keys(writes).length > 0 ? await table.update(rowKey, writes) : {};
    for (const column of Object.keys(writes).filter((name) => name in pull))
      fields[column] = [canonical(written[column]), fields[column]?.[1] ?? null];
    await links.save(rowKey, objectId, {
      fields,
      price: data.default_price?.id,
      archived: !this.#inUse(remote),
    });
    return objectId;
  }
}
