import type { Data, Writer } from "../engine/provider.ts";
import type { TwilioRest } from "./rest.ts";
import { CLOCK_SKEW_MS, sameText } from "./same-text.ts";
import type { TwilioCollection } from "./tables.ts";

/** The SDK's `mediaUrl` is the API's `MediaUrl`. */
const toForm = (params: Data = {}): Data =>
  Object.fromEntries(
    Object.entries(params).map(([name, value]) => [
      name.replace(/^./, (first) => first.toUpperCase()),
      value,
    ]),
  );

export const writerOf = (rest: TwilioRest): Writer => ({
  ops: { message: ["create", "update", "delete"], call: ["delete"], recording: ["delete"] },
  remembersMs: 0,

  async send(api, { op, collection, id, params }) {
    const path = rest.path(collection as TwilioCollection, id);
    return op === "delete"
      ? void (await rest.send(api, "delete", path))
      : rest.send(api, "post", path, toForm(params));
  },

  async find(api, { params = {} }, _key, sentMs) {
    const sids: string[] = [];
    for (let position: unknown, more = true; more; more = position !== undefined) {
      const { items, next } = await rest.page(
        api,
        "message",
        { position, sinceMs: sentMs - CLOCK_SKEW_MS },
        { To: params.to, PageSize: "100" },
      );
      const alike = items.filter(
        ({ direction, body }) =>
          direction !== "inbound" && (!params.body || sameText(body ?? "", params.body)),
      );
      sids.push(...alike.map(({ sid }) => sid));
      position = next;
    }
    return sids;
  },
});
