import type { Api, Collection, Data, Page } from "../engine/provider.ts";
import { NAMES, REFERENCES, RESOURCES, type Resource, withId, withQuery } from "./resources.ts";
import { orMissing, type StripeRest } from "./rest.ts";
import { COLUMNS } from "./tables.ts";

type From = Parameters<NonNullable<Collection["list"]>>[1];

async function list(
  rest: StripeRest,
  resource: Resource,
  api: Api,
  { position, sinceMs, parentId }: From,
): Promise<Page<Data>> {
  const { path = "", queries = [""], unfiltered, parent } = resource;
  if (parent?.path && parentId)
    return (await rest.page(api, withId(parent.path, parentId), position).catch(orMissing)) ?? { items: [] };

  const { query = 0, after } = (position ?? {}) as { query?: number; after?: string };
  const since = sinceMs && !unfiltered ? `created[gte]=${Math.floor(sinceMs / 1000)}` : "";
  const { items, next } = await rest.page(
    api,
    withQuery(withQuery(path, queries[query] ?? ""), since),
    after,
  );
  for (const data of items) await rest.complete(api, resource, data);
  return {
    items,
    next: next ? { query, after: next } : query + 1 < queries.length ? { query: query + 1 } : undefined,
  };
}

async function fetch(
  rest: StripeRest,
  resource: Resource,
  api: Api,
  id: string,
  stored: Data | undefined,
): Promise<Data | undefined> {
  const data = await rest.send(api, "GET", `${resource.path}/${encodeURIComponent(id)}`).catch(orMissing);
  // A deleted customer is answered with a stub.
  if (!data || data.deleted) return undefined;
  const field = resource.parent?.field;
  // An entitlement does not name its customer.
  if (field && !(field in data)) data[field] = stored?.[field];
  return rest.complete(api, resource, data);
}

export const collectionsOf = (rest: StripeRest): Omit<Collection, "active">[] =>
  NAMES.map((name) => {
    const resource = RESOURCES[name];
    const { path, parent, volatile } = resource;
    const isEmbedded = parent && !parent.path;
    return {
      name,
      columns: COLUMNS[name],
      // Features have no events, and line items have only their session's.
      feed: name === "features" ? undefined : "events",
      references: Object.fromEntries(
        Object.entries(REFERENCES).filter(([column]) => column in COLUMNS[name]),
      ),
      volatile,
      parent: parent && {
        ...parent,
        embedded: isEmbedded ? ({ items }) => (!items?.has_more ? items?.data : undefined) : undefined,
      },
      list: isEmbedded ? undefined : (api, from) => list(rest, resource, api, from),
      fetch: path ? (api, id, stored) => fetch(rest, resource, api, id, stored) : undefined,
    };
  });
