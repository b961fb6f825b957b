import type { HandledChange, Handling, Outcome } from "../src/servers/admin/contract.ts";
import { type Child, h } from "./dom.ts";
import { type Act, ago, attempts, diff, due, eventLink, link, pill, type Tone } from "./parts.ts";
import { retryActions } from "./retries.ts";

const OUTCOMES: Record<Outcome, [Tone, label: string, note?: string]> = {
  handled: ["good", "Handled"],
  finished: ["good", "Finished", "no details are kept"],
  replaced: ["plain", "No call", "a later change replaced it, or it set no timer"],
  skipped: ["plain", "Skipped", "by its “when”"],
  ignored: ["plain", "Not wanted", "by its “on”, “columns” or “imports”"],
  earlier: ["plain", "Not sent", "it was installed later"],
  discarded: ["plain", "Discarded"],
  dead: ["bad", "Dead letter"],
  retrying: ["warn", "Retrying"],
  scheduled: ["busy", "Scheduled"],
  waiting: ["busy", "Waiting", "for its turn"],
  running: ["busy", "Running"],
  unread: ["busy", "Pending"],
};

/** A handler's name, and what it did about an event. */
export function outcomeOf({ name, outcome, atMs }: Handling): Child {
  const [tone, label, note] = OUTCOMES[outcome];
  const when = atMs !== null && (outcome === "scheduled" || outcome === "retrying" ? due(atMs) : ago(atMs));
  return [h("strong", {}, name), pill(tone, label), h("span.muted", {}, note ?? when)];
}

function actions(id: string, { name, outcome, deadLetter }: Handling, act: Act): Child {
  if (outcome === "retrying")
    return h("div.actions.end", {}, retryActions({ ids: [id], handler: name }, 1, act));
  const onclick = (): unknown => act("dead/retry", { ids: [deadLetter] }, () => "Queued for retry.");
  return deadLetter && h("button.end", { type: "button", onclick }, "Retry");
}

/** An event in full: its diff, who wrote it, and each handler's outcome and errors. */
export function changeCard(change: HandledChange, act: Act): Element {
  const { id, op, at, origin, causedBy, context, handlers } = change;
  const writer = [
    causedBy && [
      h("dt", {}, "Caused by"),
      h("dd.message", {}, h("a", { href: link("events", { handler: causedBy }) }, causedBy)),
    ],
    context && [
      h("dt", {}, context.isJson ? "Context" : "Context (not JSON)"),
      h("dd.code.message", {}, context.text),
    ],
  ];
  return h(
    "div.card.change",
    { "data-key": id },
    h(
      "header",
      {},
      h(`span.op.${op}`, {}, op),
      h("time", { datetime: at }, new Date(at).toLocaleString()),
      origin && h("span.code", {}, origin),
      h("span.muted.end", {}, eventLink(id)),
    ),
    h("div.body", {}, diff(change), writer.some(Boolean) && h("dl.writer", {}, writer)),
    h(
      "ul.handling",
      {},
      handlers.map((handling) =>
        h(
          "li",
          {},
          h("div.line", {}, outcomeOf(handling), actions(id, handling, act)),
          attempts(handling.errors),
        ),
      ),
    ),
  );
}
