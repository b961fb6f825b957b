import { cannotSet, plainSetters } from "../engine/setters.ts";
import type { Setter } from "../engine/writer.ts";

/** Neither change can be undone, so no other value, not even null, is taken to mean it. */
const onlyTo =
  (column: string, allowed: string, effect: string): Setter =>
  (value) => {
    if (value === allowed) return { [column]: value };
    throw cannotSet(column, `of a message can only be set to '${allowed}', which ${effect}.`);
  };

const MESSAGE: Record<"create" | "update", Record<string, Setter>> = {
  create: plainSetters("Twilio", {
    to: "to",
    from: "from",
    body: "body",
    messaging_service_id: "messagingServiceSid",
  }),
  update: {
    body: onlyTo("body", "", "redacts it for good"),
    status: onlyTo("status", "canceled", "stops a scheduled one"),
  },
};

export const settersOf = (collection: string, op: "create" | "update"): Record<string, Setter> =>
  collection === "message" ? MESSAGE[op] : {};
