import {
  checkOptions,
  either,
  isObject,
  objectOf,
  oneOf,
  type Rules,
  required,
  rule,
} from "../../src/core/common/check.ts";
import { RowcallError } from "../../src/core/common/errors.ts";
import type { AnyRow, HandlerOptions, Queryable } from "../../src/core/handler/define.ts";
import type { Source } from "../../src/project/config.ts";
import { writable } from "../../src/sources/mutate/apply.ts";
import type { StripeProvider } from "../../src/sources/stripe/rest.ts";
import type { StripeWrites } from "../../src/sources/stripe/write-types.ts";
import { isMarkKey, markPathFor } from "./mark.ts";
import { stop } from "./stop.ts";
import { isHash, only } from "./values.ts";

type Direction = "both" | "toStripe" | "fromStripe";

// biome-ignore lint/suspicious/noExplicitAny: a conversion knows its own field's type
type Conversion = (value: any, ctx: { db: Queryable }) => unknown;

interface FieldOptions {
  /** Dotted, such as "metadata.sku". A product's price is under "default_price". */
  path: string;
  /** Default: "both". With one direction, an edit on the other side is undone. */
  direction?: Direction;
  /** Conversions may be async, and are not called for null. */
  toStripe?: Conversion;
  fromStripe?: Conversion;
}

export interface StripeSyncOptions extends Pick<HandlerOptions, "name" | "retry" | "concurrency"> {
  source: Source<StripeWrites>;
  /** Your table, which needs a primary key of one column. */
  table: string;
  collection: "products" | "prices" | "customers";
  /** The column that holds the Stripe id. */
  stripeId: string;
  /** Where Stripe holds the row's primary key. Name a key that nothing else writes. Default: "metadata.id". */
  rowId?: `metadata.${string}`;
  /** Each column's path in the Stripe object. Other columns are never touched. */
  fields: Record<string, string | FieldOptions>;
  /** Values by path, for what Stripe needs to create an object and no column has. */
  defaults?: Record<string, unknown>;
  /** Columns by which to pair a row with an object from before the sync was installed, when neither has the other's id. */
  matchOn?: readonly string[];
  /** Which side's value is kept when both have changed one field. Default: "table". */
  winner?: "table" | "stripe";
  /**
   * Which way deletions go. Deleting a customer in Stripe cannot be undone, and cancels its subscriptions.
   * Default: "both", but a customer with a live subscription makes a dead letter instead.
   */
  deletes?: Direction | "none";
  /** A Standard Schema (such as zod's) or a JSON Schema, for the mapped columns. */
  validate?: object;
}

export interface Field {
  column: string;
  path: string;
  direction: Direction;
  toStripe(value: unknown, db: Queryable): Promise<unknown>;
  fromStripe(value: unknown, db: Queryable): Promise<unknown>;
  /** For a whole `metadata`: leaves out the keys that other fields, or the sync itself, keep. */
  ownKeys?(metadata: unknown): AnyRow;
}

/** The options, checked and with their defaults. */
export type Mapping = Required<
  Omit<StripeSyncOptions, "name" | "retry" | "concurrency" | "source" | "fields" | "validate">
> & {
  provider: StripeProvider;
  fields: Field[];
  validate: object | undefined;
  /** Whether it maps any of a product's price. */
  withPrice: boolean;
  /** Whether any field goes to Stripe. If none does, nor does the row's key. */
  writes: boolean;
  markPath: string;
  /** Whether `rowId` was given, which says that what is there is this table's. */
  ownsRowId: boolean;
  choseDeletes: boolean;
};

export const PRICE = "default_price.";

const DIRECTION = ["both", "toStripe", "fromStripe"];
const PATH = {
  expected: 'a dotted path, such as "metadata.sku"',
  test: (value: unknown) => typeof value === "string" && /^[a-z_]+(\.[^.]+)*$/.test(value),
};
const FIELD = required(
  either(
    PATH,
    objectOf({
      path: required(PATH),
      direction: oneOf(...DIRECTION),
      toStripe: rule.callable,
      fromStripe: rule.callable,
    }),
  ),
);
const ANY = { expected: "", test: () => true };

const RULES: Rules = {
  source: required({
    expected: "a source from stripeSource",
    test: (value) => isObject(value) && value.provider === "stripe",
  }),
  table: required(rule.text),
  collection: required(oneOf("products", "prices", "customers")),
  stripeId: required(rule.text),
  rowId: {
    expected: 'a metadata key, such as "metadata.id"',
    test: (value) => typeof value === "string" && /^metadata\.[^.]+$/.test(value),
  },
  fields: required({
    expected: "an object of paths by column",
    test: (value) => isObject(value) && Object.keys(value).length > 0,
  }),
  defaults: { expected: "an object of values by path", test: isObject },
  matchOn: rule.names,
  winner: oneOf("table", "stripe"),
  deletes: oneOf(...DIRECTION, "none"),
  validate: {
    expected: "a Standard Schema or a JSON Schema",
    test: (value) => isObject(value) || typeof value === "function",
  },
  name: ANY,
  retry: ANY,
  concurrency: ANY,
};

function toField(column: string, given: string | FieldOptions): Field {
  const {
    path,
    direction = "both",
    toStripe,
    fromStripe,
  } = typeof given === "string" ? ({ path: given } as FieldOptions) : given;
  const convert = (conversion: Conversion | undefined) => async (value: unknown, db: Queryable) =>
    (value == null || !conversion ? value : await conversion(value, { db })) ?? null;
  return { column, path, direction, toStripe: convert(toStripe), fromStripe: convert(fromStripe) };
}

function withOwnKeys(field: Field, taken: readonly string[]): Field {
  if (field.path.replace(PRICE, "") !== "metadata") return field;
  const ownKeys = (metadata: unknown): AnyRow =>
    only(
      isHash(metadata) ? metadata : {},
      (key) => !isMarkKey(key) && !taken.includes(`${field.path}.${key}`),
    );
  const toStripe: Field["toStripe"] = async (value, db) => {
    const metadata = await field.toStripe(value, db);
    if (metadata === null || isHash(metadata)) return ownKeys(metadata);
    throw stop(
      "invalid_record",
      `${field.column} is mapped to ${field.path}, so it must be a JSON object or null.`,
    );
  };
  return { ...field, ownKeys, toStripe };
}

export function readMapping(options: StripeSyncOptions): Mapping {
  const fail = (problem: string): never => {
    throw new RowcallError("invalid_option", `stripeSync: ${problem}`);
  };
  checkOptions(options, RULES, "stripeSync");
  checkOptions(
    options.fields,
    Object.fromEntries(Object.keys(options.fields).map((column) => [column, FIELD])),
    "stripeSync",
    "fields.",
  );
  const {
    table,
    collection,
    stripeId,
    rowId = "metadata.id",
    defaults = {},
    matchOn = [],
    winner = "table",
    validate,
  } = options;
  const provider = options.source as unknown as StripeProvider;
  // The two ids are kept in step by the sync itself, so mapping them as well says nothing new.
  const given = Object.entries(options.fields)
    .map(([column, field]) => toField(column, field))
    .filter(({ column, path }) => path !== rowId && column !== stripeId);
  const writes = given.some(({ direction }) => direction !== "fromStripe");
  const taken = [...given.map(({ path }) => path), ...(writes ? [rowId] : [])];
  const fields = given.map((field) => withOwnKeys(field, taken));
  const withPrice = collection === "products" && fields.some(({ path }) => path.startsWith(PRICE));

  for (const name of withPrice ? [collection, "prices"] : [collection]) writable(provider, name, "create");
  if (provider.settings.sinceMs !== undefined)
    fail('its source has a "since", which hides older objects, and they would be made again. Take that out.');
  const unmapped = matchOn.find((column) => !fields.some((field) => field.column === column));
  if (unmapped) fail(`"matchOn" names "${unmapped}", which is not in "fields". Add it there.`);
  const currency = `${withPrice ? PRICE : ""}currency`;
  if (
    writes &&
    (withPrice || collection === "prices") &&
    !(currency in defaults) &&
    !fields.some(({ path }) => path === currency)
  ) {
    fail(
      `a price needs a currency. Map a column to "${currency}", or add defaults: { "${currency}": "usd" }.`,
    );
  }
  return {
    provider,
    table,
    collection,
    stripeId,
    rowId,
    fields,
    defaults,
    matchOn,
    winner,
    deletes: options.deletes ?? (writes ? "both" : "fromStripe"),
    validate,
    withPrice,
    writes,
    markPath: markPathFor(rowId),
    ownsRowId: options.rowId !== undefined,
    choseDeletes: options.deletes !== undefined,
  };
}
