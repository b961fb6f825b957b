import type { Overview, Retries } from "../src/servers/admin/contract.ts";
import { type Child, h } from "./dom.ts";
import {
  type Act,
  chooser,
  count,
  due,
  empty,
  eventLink,
  failure,
  handlerNames,
  link,
  subject,
} from "./parts.ts";

const retries = (value: number): string => count(value, "retry", "retries");

const NOT_WAITING = {
  running: "Running now",
  held: "Behind an earlier event of its key",
  set_aside: "Set aside for newer code",
};

/** The buttons for some retries. `which` is what the server takes, and `how` is how many that is. */
export function retryActions(which: object, how: number, act: Act, suffix = ""): Child {
  const now = (): unknown => act("retries/now", which, (done) => `Made ${retries(done)} due now.`);
  const skip = (): unknown =>
    confirm(`Skip ${retries(how)}? A skipped event becomes a dead letter.`) &&
    act("retries/skip", which, (done) => `Skipped ${retries(done)}.`);
  return [
    h("button", { type: "button", onclick: now }, `Retry${suffix} now`),
    h("button.danger", { type: "button", onclick: skip }, `Skip${suffix}`),
  ];
}

function retryRow(
  { handler, attempts, state, dueMs, behind, change, errors }: Retries["retries"][number],
  act: Act,
): Element {
  const { id } = change;
  // Events that share a key need not be of one row, so this leads to all that the handler has pending.
  const toBehind = link("events", { show: "pending", handler });
  return h(
    "li.letter.retry",
    { "data-key": `${id} ${handler}` },
    h(
      "div",
      {},
      h("div.line", {}, h("strong", {}, handler), subject(change), eventLink(id)),
      h(
        "p.muted",
        {},
        state === "waiting" ? [`Attempt ${attempts + 1}: `, due(dueMs ?? 0)] : NOT_WAITING[state],
        behind > 0 && [" · ", h("a.event", { href: toBehind }, `${count(behind, "event")} behind it`)],
      ),
      failure(change, errors),
    ),
    h("div.actions", {}, state === "waiting" && retryActions({ ids: [id], handler }, 1, act)),
  );
}

export function retriesView(
  overview: Overview,
  params: URLSearchParams,
  page: Retries | undefined,
  act: Act,
): Child {
  const handler = params.get("handler") ?? "";
  return [
    h(
      "div.heading",
      {},
      h("h1", {}, "Retries"),
      chooser("Handler", handlerNames(overview), handler, (handler) => link("retries", { handler })),
    ),
    page?.total === 0 && empty("No retries", "An event that has failed waits here for its next attempt."),
    !!page?.total &&
      h(
        "div.card",
        {},
        h(
          "div.toolbar",
          {},
          h("span.muted", {}, retries(page.total)),
          h(
            "div.actions.end",
            {},
            retryActions(handler ? { handler } : { all: true }, page.total, act, " all"),
          ),
        ),
        h(
          "ul",
          {},
          page.retries.map((retry) => retryRow(retry, act)),
        ),
      ),
    page?.more &&
      h(
        "a.button",
        { href: link("retries", { handler, after: page.retries.at(-1)?.change.id }) },
        "Newer retries",
      ),
  ];
}
