import type { Api, Data, Writer } from "../engine/provider.ts";
import { cannotSet } from "../engine/setters.ts";
import { findLostSend, type ListMessages } from "./lost-send.ts";
import type { TwilioRest } from "./rest.ts";
import { settersOf } from "./setters.ts";
import type { TwilioCollection } from "./tables.ts";

/** The SDK's `mediaUrl` is the API's `MediaUrl`. */
export const toForm = (params: Data = {}): Data =>
  Object.fromEntries(
    Object.entries(params).map(([name, value]) => [
      name.replace(/^./, (first) => first.toUpperCase()),
      value,
    ]),
  );

const messagesOf = (rest: TwilioRest, api: Api): ListMessages =>
  async function* ({ to, pageSize }) {
    const query = { ...(to && { To: to }), PageSize: String(pageSize) };
    for (let position: unknown, more = true; more; more = position !== undefined) {
      const { items, next } = await rest.page(api, "message", { position }, query);
      yield items.map((data) => ({
        sid: data.sid,
        to: data.to,
        from: data.from,
        body: data.body,
        direction: data.direction,
        status: data.status,
        numMedia: data.num_media,
        messagingServiceSid: data.messaging_service_sid,
        dateCreated: new Date(data.date_created),
        dateSent: data.date_sent ? new Date(data.date_sent) : null,
      }));
      position = next;
    }
  };

export function writerOf(rest: TwilioRest): Writer {
  return {
    ops: { message: ["create", "update", "delete"], call: ["delete"], recording: ["delete"] },
    setters: async (_api, collection, op) => settersOf(collection, op),
    remembersMs: 0,

    async find(api, { params = {} }, lost) {
      const sid = await findLostSend(messagesOf(rest, api), params, lost);
      return sid ? [sid] : [];
    },

    async send(api, { op, collection, id, params }) {
      const path = rest.path(collection as TwilioCollection, id);
      if (op === "delete") return void (await rest.send(api, "delete", path));
      // A redaction is sent with no other parameter.
      if (id && params?.body === "" && params.status !== undefined)
        throw cannotSet(
          "status",
          "cannot be set while the body is redacted. Cancel the message first, and then redact it.",
        );
      return id && params?.body === "" ? rest.redact(api, id) : rest.send(api, "post", path, toForm(params));
    },
  };
}
