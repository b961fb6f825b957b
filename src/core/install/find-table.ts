import { codeOf } from "../common/errors.ts";
import type { Sql } from "../database/database.ts";
import { findRelation, type Relation } from "../database/relation.ts";
import { schemaAdvice, type UrlSchema } from "../database/url-schema.ts";
import type { Advice } from "../handler/built-in.ts";
import type { ResolvedHandler } from "../handler/resolve.ts";
import { fingerprintOf, knows, type Registration } from "./registry.ts";
import { findView, qualify, type TableRow } from "./tables.ts";

/** `knownAs` is the table's former name, if that is how it was found. */
export type FoundTable = Relation & { knownAs?: string };

interface Surroundings {
  handlers: readonly ResolvedHandler[];
  registered: readonly Registration[];
  /** The watched tables, as they were before this install. */
  before: readonly TableRow[];
  coming: readonly Relation[];
  urlSchema: UrlSchema | undefined;
  /** Is added to. */
  warnings: Advice[];
}

/** The ids of the tables that may have had this name when one of the handlers was installed. */
async function formerlyNamed(
  sql: Sql,
  name: string,
  { handlers, registered }: Surroundings,
): Promise<number[]> {
  const ids: number[] = [];
  for (const handler of handlers) {
    const names = handler.tables.length > 1 ? await qualify(sql, handler.tables) : [name];
    if (!names.includes(name)) continue;
    const fingerprint = fingerprintOf(names, handler.definition);
    for (const one of registered)
      if (one.name === handler.name && knows(one, fingerprint) && !names.includes(one.table))
        ids.push(one.tableId);
  }
  return ids;
}

/** Also finds a table by its former name, if a view of it has that now and a handler was installed under it. */
function findEvenRenamed(
  sql: Sql,
  written: string,
  label: string,
  around: Surroundings,
): Promise<FoundTable> {
  return findRelation(sql, written, label, around.coming, around.urlSchema).catch(async (error) => {
    const view = codeOf(error) === "not_a_table" && (await findView(sql, written));
    if (!view) throw error;
    const former = await formerlyNamed(sql, view.name, around).catch(() => Promise.reject(error));
    const renamed = around.before.find(
      ({ id, name, actual }) =>
        (former.includes(id) || name === view.name) && actual && view.reads.includes(actual),
    )?.actual;
    if (!renamed) throw error;
    return { ...(await findRelation(sql, renamed, label)), knownAs: view.name };
  });
}

/** Finds the table that a handler or the config names. `label` starts any message. */
export async function findTable(
  sql: Sql,
  written: string,
  label: string,
  around: Surroundings,
): Promise<FoundTable> {
  const { urlSchema, warnings } = around;
  const relation = await findEvenRenamed(sql, written, label, around);
  const advice =
    urlSchema && (await schemaAdvice(sql, urlSchema, written, relation.knownAs ?? relation.name));
  if (advice) warnings.push({ code: "schema_ignored", message: `${label}: ${advice}` });
  return relation;
}
