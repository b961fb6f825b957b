import { isDeepStrictEqual } from "node:util";
import pg from "pg";
import { value } from "../../src/core/database/database.ts";
import type { AnyRow } from "../../src/core/handler/define.ts";
import { PermanentError } from "../../src/core/handler/outcomes.ts";
import { valueAt } from "../../src/sources/engine/columns.ts";
import { unmarked } from "../../src/sources/engine/encoding.ts";
import { isMissing, isRefusal } from "../../src/sources/engine/failures.ts";
import { fetchObject } from "../../src/sources/engine/observe.ts";
import { type Data, named } from "../../src/sources/engine/provider.ts";
import type { Session } from "../../src/sources/engine/session.ts";
import { applyMutation } from "../../src/sources/mutate/apply.ts";
import { canonical, type Mapping, nest, PRICE } from "./mapping.ts";

/** An object as the synced tables have it. A product's `default_price` is the price itself, or null. */
export interface Remote {
  id: string;
  data: Data;
  deleted: boolean;
}

/** Marks a price that this sync made with the id of the one that it is to replace, so that a crash halfway can be finished. */
const REPLACES = "rowcall_replaces";
const CHANGEABLE_IN_PRICE = /^(active|nickname|lookup_key|tax_behavior|metadata)(\.|$)/;
export const isAmount = (path: string): boolean => /(^|\.)unit_amount(_decimal)?$/.test(path);

/** The SQL for the row id that a synced object holds. An index is made on this very expression. */
export const rowIdSql = ({ rowId }: Mapping): string =>
  `(data #>> array[${rowId.split(".").map(pg.escapeLiteral)}])`;

const entries = (values: AnyRow, keep: (path: string, value: unknown) => boolean): AnyRow =>
  Object.fromEntries(Object.entries(values).filter(([path, value]) => keep(path, value)));
const withoutNulls = (values: AnyRow): AnyRow => entries(values, (_, value) => canonical(value) !== null);
const unsetting = (values: AnyRow): AnyRow =>
  nest(
    Object.fromEntries(
      Object.entries(values).map(([path, value]) => [path, canonical(value) === null ? "" : value]),
    ),
  );
const ofPrice = (values: AnyRow): AnyRow =>
  Object.fromEntries(
    Object.entries(values).flatMap(([path, value]) =>
      path.startsWith(PRICE) ? [[path.slice(PRICE.length), value]] : [],
    ),
  );
const ofObject = (values: AnyRow): AnyRow => entries(values, (path) => !path.startsWith(PRICE));

/** What a new price takes over from the old one. */
function inherited({
  product,
  currency,
  unit_amount,
  unit_amount_decimal,
  nickname,
  lookup_key,
  tax_behavior,
  transform_quantity,
  metadata,
  recurring,
}: Data): AnyRow {
  const { interval, interval_count, usage_type, meter } = recurring ?? {};
  return withoutNulls({
    product,
    currency,
    ...(unit_amount == null ? { unit_amount_decimal } : { unit_amount }),
    nickname,
    lookup_key,
    transfer_lookup_key: lookup_key && true,
    tax_behavior,
    transform_quantity,
    metadata,
    recurring: withoutNulls({ interval, interval_count, usage_type, meter }),
  });
}

/** Reads Stripe's side from the synced tables, and writes it through mutations. Values go by dotted path. */
export class StripeSide {
  readonly #session: Session;
  readonly #mapping: Mapping;
  readonly #cause: string;
  readonly #installedMs: number;

  constructor(session: Session, mapping: Mapping, cause: string, installedMs: number) {
    this.#session = session;
    this.#mapping = mapping;
    this.#cause = cause;
    this.#installedMs = Math.max(installedMs, session.startedMs(mapping.collection));
  }

  /** A product with no default price is given its newest active one, leaving out `otherPrices`. */
  async load(id: string, otherPrices: readonly string[] = []): Promise<Remote | undefined> {
    const { collection, withPrice } = this.#mapping;
    const remote = await this.#stored(collection, id);
    if (!remote || !withPrice || remote.deleted) return remote;
    const { default_price } = remote.data;
    const priceId =
      default_price ?? (await this.activePrices(id)).find((price) => !otherPrices.includes(price));
    const price = priceId && (await this.#stored("prices", priceId));
    return { ...remote, data: { ...remote.data, default_price: price?.data ?? null } };
  }

  activePrices(productId: string): Promise<string[]> {
    return this.#ids("prices", "product = $2 and active order by created desc, id", productId);
  }

  /** The objects that are in use and hold this row's id, oldest first. */
  holding(rowKey: string): Promise<string[]> {
    return this.#ids(
      this.#mapping.collection,
      `${rowIdSql(this.#mapping)} = $2 and data->'active' is distinct from 'false' order by created, id`,
      rowKey,
    );
  }

  /** The objects from before the sync was installed that hold no row's id and have these values, bar those of a price. */
  matching(values: AnyRow): Promise<string[]> {
    const wanted = Object.entries(ofObject(values)).map(([path, value]) => ({
      path: path.split("."),
      text: canonical(value),
    }));
    return this.#ids(
      this.#mapping.collection,
      `${rowIdSql(this.#mapping)} is null and data->'active' is distinct from 'false' and created * 1000 < ${this.#installedMs}
       and not exists (select from json_to_recordset($2) w(path text[], text text) where data #>> w.path is distinct from w.text)
       order by created, id`,
      JSON.stringify(wanted),
    );
  }

  /** Whether an object is from before the sync was installed. */
  isOld({ data }: Remote): boolean {
    return data.created * 1000 < this.#installedMs;
  }

  /** The parameters for a new object. A product's price follows as a change. */
  toCreate(values: AnyRow): AnyRow {
    return nest(ofObject({ ...this.#mapping.defaults, ...withoutNulls(values) }));
  }

  /** With the same `nonce`, it makes one object however often it is called. */
  create(params: AnyRow, nonce: string): Promise<string> {
    return this.#create(this.#mapping.collection, params, [nonce]);
  }

  /** Makes these changes, given `all` of the row's values too. Resolves to the object's id, which for a price may be new. */
  async push({ id, data }: Remote, changes: AnyRow, all: AnyRow, nonce: string): Promise<string> {
    const { collection, defaults } = this.#mapping;
    if (collection === "prices") return (await this.#changePrice(data, changes, nonce)) ?? id;

    const own = ofObject(changes);
    const price = ofPrice(changes);
    if (Object.keys(own).length > 0) await this.#update(collection, id, unsetting(own));
    if (Object.keys(price).length === 0) return id;
    const priceless = Object.entries(ofPrice(all)).some(([path, value]) => isAmount(path) && value === null);
    if (priceless) {
      if (data.default_price) await this.#archivePrice(data.default_price);
    } else if (data.default_price) {
      await this.#changePrice(data.default_price, price, nonce);
    } else {
      await this.#newPrice(
        nest({ ...ofPrice({ ...defaults, ...withoutNulls(all) }), product: id }),
        undefined,
        nonce,
      );
    }
    return id;
  }

  /** Finishes a change of price that a crash cut short. `knownPrice` was the price when both sides last agreed. */
  async finish(remote: Remote, rowKey: string, knownPrice: string | undefined): Promise<Remote> {
    const isPrice = this.#mapping.collection === "prices";
    const others = isPrice ? (await this.holding(rowKey)).filter((id) => id !== remote.id) : [];
    const successor = (await Promise.all(others.map((id) => this.load(id)))).find(
      (other) => other?.data.metadata?.[REPLACES] === remote.id,
    );
    const price: Data | undefined = isPrice ? successor?.data : remote.data.default_price;
    if (
      !price ||
      price.id === knownPrice ||
      price.metadata?.[REPLACES] !== (isPrice ? remote.id : (knownPrice ?? "none"))
    )
      return remote;
    await this.#putInPlace(price.id, price.product, isPrice ? remote.id : knownPrice);
    return successor ?? remote;
  }

  /** Deletes an object, or archives it where Stripe forbids that. */
  async remove({ id, data }: Remote): Promise<void> {
    const { collection } = this.#mapping;
    if (collection === "prices") return this.#archivePrice(data);
    if (!data.default_price) {
      try {
        return void (await applyMutation(
          this.#session,
          { op: "delete", collection, id },
          undefined,
          this.#cause,
        ));
      } catch (error) {
        if (isMissing(error)) return this.refresh(id);
        if (!isRefusal(error) || collection !== "products") throw error;
      }
    }
    if (data.active) await this.#update(collection, id, { active: false });
  }

  /** Reads an object from Stripe itself. Its price's amount cannot change, and a new price is fetched when it is met. */
  async refresh(id: string, collection: string = this.#mapping.collection): Promise<void> {
    await fetchObject(this.#session, named(this.#session.provider.collections, collection, "collection"), {
      id,
    });
  }

  read({ data }: Remote, path: string): unknown {
    return valueAt(data, path) ?? null;
  }

  /** Throws if a value is not as Stripe has it. Copied to a row or a new price, it would reach Stripe in that form. */
  async requireWhole(id: string, path: string, stored: unknown): Promise<void> {
    if (isDeepStrictEqual(stored, await unmarked(this.#session.database, stored))) return;
    const message = `The ${path} of ${id} has a character that this database's encoding cannot hold, so it was not synced. The synced table shows it as [U+XXXX]. Take it out in Stripe, or move to a UTF8 database.`;
    throw Object.assign(new PermanentError(message), { code: "invalid_record" });
  }

  /** Resolves to the new price's id, if the change needed one. */
  async #changePrice(old: Data, changes: AnyRow, nonce: string): Promise<string | undefined> {
    if (Object.keys(changes).every((path) => CHANGEABLE_IN_PRICE.test(path)))
      return void (await this.#update("prices", old.id, unsetting(changes)));
    const params = inherited(old);
    if (Object.keys(changes).some(isAmount))
      for (const name of ["unit_amount", "unit_amount_decimal"]) delete params[name];
    if (changes["recurring.interval"] === null) delete params.recurring;
    const { recurring, metadata, ...rest } = nest(changes, params);
    for (const [path, kept] of Object.entries({ ...rest, metadata }))
      await this.requireWhole(old.id, path, kept);
    return this.#newPrice(
      withoutNulls({
        ...rest,
        recurring: withoutNulls(recurring ?? {}),
        metadata: withoutNulls(metadata ?? {}),
      }),
      old.id,
      nonce,
    );
  }

  async #newPrice(params: AnyRow, oldId: string | undefined, nonce: string): Promise<string> {
    const marked = nest({ [`metadata.${REPLACES}`]: oldId ?? "none" }, params);
    const id = await this.#create("prices", marked, [nonce, canonical(marked)]);
    await this.#putInPlace(id, params.product, oldId);
    return id;
  }

  /** Stripe will not archive a default price, so the new one takes that place first. */
  async #putInPlace(id: string, productId: string, oldId: string | undefined): Promise<void> {
    const old = oldId ? await this.#stored("prices", oldId) : undefined;
    if (this.#mapping.withPrice) {
      if ((await this.#stored("products", productId))?.data.default_price !== id)
        await this.#update("products", productId, { default_price: id });
    } else if (old && (await this.#isDefault(old.data))) {
      await this.#update("products", old.data.product, {
        default_price: old.data.product === productId ? id : "",
      });
    }
    if (old?.data.active) await this.#update("prices", old.id, { active: false });
  }

  async #archivePrice(price: Data): Promise<void> {
    if (await this.#isDefault(price)) await this.#update("products", price.product, { default_price: "" });
    if (price.active) await this.#update("prices", price.id, { active: false });
  }

  async #isDefault({ id, product }: Data): Promise<boolean> {
    await this.refresh(product, "products");
    return (await this.#stored("products", product))?.data.default_price === id;
  }

  async #create(collection: string, params: AnyRow, parts: unknown[]): Promise<string> {
    return (await applyMutation(this.#session, { op: "create", collection, params }, { parts }, this.#cause))
      .id;
  }

  async #update(collection: string, id: string, params: AnyRow): Promise<void> {
    await applyMutation(this.#session, { op: "update", collection, id, params }, undefined, this.#cause);
  }

  /** From the table, or from Stripe if the table does not have it yet. */
  async #stored(collection: string, id: string, mayFetch = true): Promise<Remote | undefined> {
    const { database, account } = this.#session;
    const [remote] = await database.rows<Remote>(
      `select id, data, deleted from stripe.${collection} where account_id = $1 and id = $2`,
      [account, id],
    );
    if (remote || !mayFetch) return remote;
    await this.refresh(id, collection);
    return this.#stored(collection, id, false);
  }

  #ids(collection: string, condition: string, parameter: string): Promise<string[]> {
    const { database, account } = this.#session;
    return value(
      database,
      `select to_json(array(select id from stripe.${collection} where account_id = $1 and not deleted and ${condition}))`,
      [account, parameter],
    );
  }
}
