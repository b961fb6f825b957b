import { isObject } from "../../core/common/check.ts";
import { didYouMean } from "../../core/common/errors.ts";
import { isRefusal, LimitError, providerError, RefusedError } from "../engine/failures.ts";
import type { Api, BatchWriter, Data, Mutation } from "../engine/provider.ts";
import type { Description } from "./describe.ts";
import { findLostCreate } from "./lost-create.ts";
import { columnNameOf, isId } from "./names.ts";
import type { SalesforceObject } from "./object.ts";
import type { SalesforceRest } from "./rest.ts";
import { settersOf } from "./setters.ts";
import { dayOf, isAlike } from "./values.ts";

type Answer = string | Error;

const PATH = "/composite/sobjects";
/** How often one batch may be halved to find the records for which Salesforce refuses the whole of it. */
const MOST_SPLITS = 24;

/** What Salesforce would refuse a whole request for, or would do to a record of another object. */
function faultOf(
  { name, keyPrefix, names }: Description,
  { id, params = {} }: Mutation,
): RefusedError | undefined {
  if (id !== undefined && !(isId(id) && id.startsWith(keyPrefix ?? "")))
    return new RefusedError(`${JSON.stringify(id)} is not the id of a ${name}.`, {
      status: 400,
      code: "MALFORMED_ID",
      param: "id",
    });
  const known = new Set(names.map((field) => field.toLowerCase()));
  const param = Object.keys(params).find(
    (field) => !known.has(field.toLowerCase()) || field.toLowerCase() === "id",
  );
  if (param === undefined) return undefined;
  const meant = names.find((field) => columnNameOf(field) === param);
  const hint = meant ? ` Give its API name, "${meant}".` : didYouMean(param, names);
  const message = /^id$/i.test(param)
    ? `A ${name}'s Id cannot be set. An update names its record with "id".`
    : `${name} has no field "${param}" that the client's user may see.${hint}`;
  return new RefusedError(message, { status: 400, code: "INVALID_FIELD", param });
}

function answerOf({ id, success, errors }: Data, mutation: Mutation): Answer {
  if (success) return mutation.id ?? id;
  const [{ statusCode: code = "UNKNOWN_EXCEPTION", fields = [] } = {}] = errors ?? [];
  if (code === "UNABLE_TO_LOCK_ROW" || code === "UNKNOWN_EXCEPTION")
    return new LimitError(code, `Salesforce could not write the record just now (${code}).`);
  const isMissing =
    mutation.op === "delete" && /^(ENTITY_IS_DELETED|INVALID_CROSS_REFERENCE_KEY|NOT_FOUND)$/.test(code);
  const message = errors.map((error: Data) => error.message).join(" ");
  return new RefusedError(message, { status: isMissing ? 404 : 400, code, param: fields[0] });
}

async function sendTogether(
  rest: SalesforceRest,
  api: Api,
  { name: type, dates }: Description,
  mutations: Mutation[],
): Promise<Answer[]> {
  const op = mutations[0]?.op;
  const records = mutations.map(({ id, params = {} }) => {
    const fields = Object.entries(params).map(([name, value]) => [
      name,
      (dates.has(name.toLowerCase()) && dayOf(value)) || value,
    ]);
    return { attributes: { type }, ...Object.fromEntries(fields), Id: id };
  });
  const results = await (op === "delete"
    ? rest.send(api, "DELETE", `${PATH}?allOrNone=false&ids=${mutations.map(({ id }) => id)}`)
    : rest.send(api, op === "create" ? "POST" : "PATCH", PATH, { body: { allOrNone: false, records } }));
  if (!Array.isArray(results) || results.length !== mutations.length) throw providerError("Salesforce", {});
  return mutations.map((mutation, at) => answerOf(results[at], mutation));
}

async function sendMany(
  rest: SalesforceRest,
  object: SalesforceObject,
  api: Api,
  mutations: Mutation[],
): Promise<Answer[]> {
  let description = await object.describe(api);
  if (mutations.some((mutation) => faultOf(description, mutation)?.code === "INVALID_FIELD"))
    description = await object.describe(api, true);
  const faults = mutations.map((mutation) => faultOf(description, mutation));

  let splits = 0;
  const send = (some: Mutation[]): Promise<Answer[]> =>
    sendTogether(rest, api, description, some).catch(async (error: Error) => {
      // One value of the wrong type is enough for that.
      if (!isRefusal(error) || some.length === 1 || splits++ >= MOST_SPLITS) return some.map(() => error);
      return [
        ...(await send(some.slice(0, some.length >> 1))),
        ...(await send(some.slice(some.length >> 1))),
      ];
    });
  const sound = mutations.filter((_, at) => !faults[at]);
  const answers = sound.length > 0 ? await send(sound) : [];
  return faults.map((fault) => fault ?? (answers.shift() as Answer));
}

export function writerOf(rest: SalesforceRest, objects: ReadonlyMap<string, SalesforceObject>): BatchWriter {
  const objectOf = (mutation: Mutation | undefined): SalesforceObject =>
    objects.get(mutation?.collection ?? "") as SalesforceObject;
  return {
    ops: Object.fromEntries([...objects.keys()].map((name) => [name, ["create", "update", "delete"]])),
    setters: async (api, collection, op) =>
      settersOf((await objects.get(collection)?.describe(api))?.writable[op] ?? []),
    batchSize: 200,
    remembersMs: 0,
    // An update that only names other records by their external ids leaves nothing to compare.
    isApplied: (params, data) => isAlike(params, data) && !Object.values(params).some(isObject),
    // A transaction may run for that long.
    lookForMs: 10 * 60_000,
    sendMany: (api, mutations) => sendMany(rest, objectOf(mutations[0]), api, mutations),
    find: (api, mutation, lost) => findLostCreate(rest, objectOf(mutation), api, mutation.params ?? {}, lost),
  };
}
