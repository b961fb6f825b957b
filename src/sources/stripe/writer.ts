import type { Writer } from "../engine/provider.ts";
import { readWhole, withIncludable } from "./expand.ts";
import { NAMES, RESOURCES } from "./resources.ts";
import type { StripeRest } from "./rest.ts";
import { settersOf } from "./setters.ts";
import type { StripeCollection } from "./tables.ts";

export const writerOf = (rest: StripeRest): Writer => ({
  ops: Object.fromEntries(NAMES.map((name) => [name, RESOURCES[name].ops ?? []])),
  setters: async (_api, collection, op) => settersOf(collection, op),
  // Stripe keeps a key for at least 24 hours.
  remembersMs: 23 * 3_600_000,

  async send(api, { op, collection, id, params }, idempotencyKey) {
    const resource = RESOURCES[collection as StripeCollection];
    const path = `${resource.path}${id === undefined ? "" : `/${encodeURIComponent(id)}`}`;
    const data = await (op === "delete"
      ? rest.send(api, "DELETE", path)
      : rest.send(api, "POST", path, params, idempotencyKey));
    if (data.deleted) return undefined;
    // With `expand` in the write itself, a key that may not expand could not write.
    const whole = resource.includable
      ? readWhole(rest, api, resource, data.id).then((read) => withIncludable(resource, data, read))
      : Promise.resolve(data);
    // The write has happened, so a failure to read the rest of it must not look like its failure.
    return whole.then((fuller) => rest.complete(api, resource, fuller)).catch(() => data);
  },

  async find(api, { collection }, { idempotencyKey, sentMs }) {
    const [from, to] = [-300, 3600].map((seconds) => Math.floor(sentMs / 1000) + seconds);
    const { object } = RESOURCES[collection as StripeCollection];
    for (let position: unknown, more = true; more; more = position !== undefined) {
      const { items, next } = await rest.page(
        api,
        `/v1/events?created[gte]=${from}&created[lte]=${to}`,
        position,
      );
      const ours = items.find(
        ({ request, data }) => request?.idempotency_key === idempotencyKey && data.object.object === object,
      );
      if (ours) return [ours.data.object.id];
      position = next;
    }
    return [];
  },
});
