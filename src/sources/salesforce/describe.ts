import { didYouMean, RowcallError } from "../../core/common/errors.ts";
import type { ColumnType, Field } from "../engine/columns.ts";
import { deniedError, isMissing, orRefused, providerError } from "../engine/failures.ts";
import type { Api, Data } from "../engine/provider.ts";
import { columnNameOf } from "./names.ts";
import type { SalesforceRest } from "./rest.ts";

/** An object to sync, with more than its name. */
export interface ObjectOptions<Name extends string = string> {
  /** Its API name, such as "Contact" or "Invoice__c". */
  name: Name;
  /** A SOQL condition that picks its records. Write values into it with `soql`. */
  where?: string;
  /** Fields of the records that it refers to, such as "Account.Name". */
  related?: readonly string[];
  /** The fields to sync, beside its id and its times. Default: all. */
  fields?: readonly string[];
}

/** What an org says of one of its objects. */
export interface Description {
  /** As the API spells it, like the names below. */
  name: string;
  /** What its ids start with. */
  keyPrefix: string | null;
  /** Those of its fields and relationships. */
  names: string[];
  /** The field that moves with each change. */
  stamp: string;
  /** What a query for whole records selects. */
  selected: string[];
  related: string[];
  /** Its date fields, in lower case. */
  dates: Set<string>;
  /** The fields that can differ between two reads with no change to the record. */
  drifting: Set<string>;
  columns: Field[];
  /** Those of its own columns that each write can set. */
  writable: Record<"create" | "update", Field[]>;
}

/** The last two are for the few objects that lack the first. */
export const STAMPS = ["SystemModstamp", "LastModifiedDate", "CreatedDate"];

/** Any other is text. */
const TYPES: Record<string, ColumnType> = {
  boolean: "boolean",
  int: "int",
  long: "bigint",
  double: "numeric",
  currency: "numeric",
  percent: "numeric",
  date: "date",
  datetime: "timestamptz",
  address: "jsonb",
  location: "jsonb",
  complexvalue: "jsonb",
  json: "jsonb",
  anyType: "jsonb",
};

const columnOf = (path: string, type: string): Field => ({
  column: columnNameOf(path),
  type: TYPES[type] ?? "text",
  path,
});

/** The field whose `key` is this, in any case. */
function findField(object: Data, key: "name" | "relationshipName", written: string, option: string): Data {
  const found = object.fields.find((field: Data) => field[key]?.toLowerCase() === written.toLowerCase());
  if (found) return found;
  const hint = didYouMean(
    written,
    object.fields.flatMap((field: Data) => field[key] ?? []),
  );
  throw new RowcallError(
    "no_such_field",
    `"${option}" names ${written}, which Salesforce's ${object.name} does not have, or hides from the client's user.${hint || " Correct it, or let the user read it."}`,
  );
}

async function relatedColumn(
  read: (object: string) => Promise<Data>,
  from: string,
  written: string,
): Promise<Field> {
  const steps = written.split(".");
  const path: string[] = [];
  let object = await read(from);
  for (const step of steps.slice(0, -1)) {
    const { relationshipName, referenceTo } = findField(object, "relationshipName", step, "related");
    path.push(relationshipName);
    // One that can lead to several objects, as a case's owner can, has the fields of "Name", which they share.
    const shared = referenceTo.length > 1 ? await read("Name").catch(orRefused) : undefined;
    object = shared ?? (await read(referenceTo.at(-1)));
  }
  const { name, type } = findField(object, "name", steps.at(-1) as string, "related");
  return columnOf([...path, name].join("."), type);
}

export async function describeObject(
  rest: SalesforceRest,
  api: Api,
  options: ObjectOptions,
): Promise<Description> {
  const replies = new Map<string, Data>();
  const read = async (name: string): Promise<Data> => {
    const reply =
      replies.get(name) ??
      // An install waits for it.
      (await rest.send(api, "GET", `/sobjects/${name}/describe`, { timeoutMs: 20_000 }).catch((error) => {
        throw isMissing(error) ? unreadable(name) : error;
      }));
    if (!Array.isArray(reply.fields)) throw providerError("Salesforce", {});
    replies.set(name, reply);
    return reply;
  };
  const object = await read(options.name);
  const fields: Data[] = object.fields;
  const names = fields.flatMap(({ name, relationshipName }) => [name, relationshipName ?? []].flat());
  const stamp = STAMPS.find((name) => names.includes(name));
  if (!stamp || object.queryable === false) {
    throw new RowcallError(
      "invalid_option",
      `Salesforce's ${object.name} cannot be queried by the time of its changes, so it cannot be synced. Take it out of "objects".`,
    );
  }
  const related: Field[] = [];
  for (const path of options.related ?? []) related.push(await relatedColumn(read, options.name, path));
  const listed = options.fields?.map((name) => findField(object, "name", name, "fields").name);
  const chosen = fields.filter(
    ({ name }) => !listed || [...listed, "Id", "IsDeleted", "CreatedDate", stamp].includes(name),
  );
  const drifts = ({ name, calculated }: Data): boolean =>
    calculated || /^(LastViewedDate|LastReferencedDate|\w*PhotoUrl)$/.test(name);
  // A file is written as its content, and read as a link to that.
  const allowing = (flag: string): Field[] =>
    chosen.flatMap(({ name, type, [flag]: allows }) =>
      allows && name !== "Id" && type !== "base64" ? columnOf(name, type) : [],
    );
  return {
    name: object.name,
    keyPrefix: object.keyPrefix,
    names,
    stamp,
    selected: listed ? chosen.map(({ name }) => name) : ["FIELDS(ALL)"],
    dates: new Set(fields.flatMap(({ name, type }) => (type === "date" ? name.toLowerCase() : []))),
    related: [...new Set(related.map(({ path }) => path))],
    drifting: new Set(fields.filter(drifts).map(({ name }) => name)),
    columns: [
      ...chosen.flatMap(({ name, type }) => (name === "Id" ? [] : columnOf(name, type))),
      ...related,
    ].filter(({ path }, at, all) => all.findIndex((other) => other.path === path) === at),
    writable: { create: allowing("createable"), update: allowing("updateable") },
  };
}

export const unreadable = (object: string): Error =>
  deniedError(
    `Salesforce has no object ${object}, or hides it from the client's user. Give its API name, which ends in __c for a custom one, and let the user read it.`,
  );
