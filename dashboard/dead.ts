import type { DeadLetters, Overview } from "../src/servers/admin/contract.ts";
import { type Child, h } from "./dom.ts";
import {
  type Act,
  ago,
  chooser,
  count,
  empty,
  eventLink,
  failure,
  handlerNames,
  link,
  number,
  pill,
  subject,
} from "./parts.ts";

const selected = new Set<string>();

export function deadView(
  overview: Overview,
  params: URLSearchParams,
  page: DeadLetters | undefined,
  act: Act,
  redraw: () => void,
): Child {
  const handler = params.get("handler") ?? "";
  const { letters = [], total = 0, more = false } = page ?? {};
  const ids = letters.map(({ id }) => id).filter((id) => selected.has(id));

  const actions = (which: object, how: number, suffix = ""): Child => [
    h(
      "button",
      {
        type: "button",
        onclick: () => act("dead/retry", which, (done) => `Queued ${count(done, "dead letter")} for retry.`),
      },
      `Retry${suffix}`,
    ),
    h(
      "button.danger",
      {
        type: "button",
        onclick: () =>
          confirm(`Discard ${count(how, "dead letter")} for good?`) &&
          act("dead/discard", which, (done) => `Discarded ${count(done, "dead letter")}.`),
      },
      `Discard${suffix}`,
    ),
  ];
  const tick = (label: string, chosen: string[]): Element => {
    const checked = chosen.every((id) => selected.has(id));
    const onchange = (): void => {
      for (const id of chosen) selected[checked ? "delete" : "add"](id);
      redraw();
    };
    return h("input", { type: "checkbox", "aria-label": label, checked, onchange });
  };

  const rows = letters.map(({ id, handler, diedAt, holdsKey, change, errors }) =>
    h(
      "li.letter",
      { "data-key": id },
      tick(`Select dead letter ${id}`, [id]),
      h(
        "div",
        {},
        h(
          "div.line",
          {},
          h("strong", {}, handler),
          subject(change),
          eventLink(change.id),
          holdsKey && pill("warn", "Holds its key"),
          h("span.muted", {}, ago(diedAt)),
        ),
        failure(change, errors),
      ),
      h("div.actions", {}, actions({ ids: [id] }, 1)),
    ),
  );
  return [
    h(
      "div.heading",
      {},
      h("h1", {}, "Dead letters"),
      chooser("Handler", handlerNames(overview), handler, (handler) => link("dead", { handler })),
    ),
    page &&
      letters.length === 0 &&
      empty(
        "No dead letters",
        "An event that runs out of attempts is kept here until you retry or discard it.",
      ),
    letters.length > 0 &&
      h(
        "div.card",
        {},
        h(
          "div.toolbar",
          {},
          tick(
            "Select this page",
            letters.map(({ id }) => id),
          ),
          h("span.muted", {}, ids.length > 0 ? `${ids.length} selected` : count(total, "dead letter")),
          h(
            "div.actions.end",
            {},
            ids.length > 0
              ? actions({ ids }, ids.length, " selected")
              : actions(handler ? { handler } : { all: true }, total, ` all ${number(total)}`),
          ),
        ),
        h("ul", {}, rows),
      ),
    more &&
      h("a.button", { href: link("dead", { handler, before: letters.at(-1)?.id }) }, "Older dead letters"),
  ];
}
