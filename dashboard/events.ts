import type { EventList, Events, HandledChange, Overview } from "../src/servers/admin/contract.ts";
import { changeCard, outcomeOf } from "./change.ts";
import { type Child, h } from "./dom.ts";
import { type Act, ago, chooser, empty, eventLink, handlerNames, link, subject } from "./parts.ts";

const LISTS: Record<EventList, [title: string, whenEmpty: string]> = {
  recent: ["Recent", "The log has only the operations that some handler wants, and is pruned as it ages."],
  pending: ["Pending", "An event is pending until it is finished or dead, unless it waits for its time."],
  scheduled: ["Scheduled", "With “at” or “debounce”, a row's latest event waits here for its time."],
  failed: ["Failed", "An event with a failed attempt is listed here, whatever has become of it since."],
};

function heading(title: string): Element {
  const onsubmit = (event: Event): void => {
    event.preventDefault();
    location.hash = link("event", {
      id: String(new FormData(event.target as HTMLFormElement).get("id")).trim(),
    });
  };
  const input = {
    name: "id",
    required: true,
    pattern: "\\s*\\d{1,18}\\s*",
    inputmode: "numeric",
    autocomplete: "off",
  };
  return h(
    "div.heading.wraps",
    {},
    h("h1", {}, title),
    h(
      "form.finder",
      { onsubmit, "data-key": title },
      h("input", {
        ...input,
        "aria-label": "Event id",
        placeholder: "Event id",
        title: "A number, as in the logs",
      }),
      h("button", { type: "submit" }, "Find"),
    ),
  );
}

function entry(change: HandledChange): Element {
  // On a table with many handlers, most events are for few of them.
  const concerned = change.handlers.filter(({ outcome }) => outcome !== "ignored" && outcome !== "earlier");
  return h(
    "li.entry",
    { "data-key": change.id },
    h("div.line", {}, eventLink(change.id), subject(change), h("span.muted.end", {}, ago(change.at))),
    h(
      "ul",
      {},
      (concerned.length > 0 ? concerned : change.handlers).map((handling) =>
        h(
          "li",
          {},
          h("div.line", {}, outcomeOf(handling)),
          handling.errors.map(({ message }) => h("p.error", {}, message)),
        ),
      ),
    ),
  );
}

export function eventsView(overview: Overview, params: URLSearchParams, page: Events | undefined): Child {
  const [show, handler, table] = [
    params.get("show") ?? "recent",
    params.get("handler") ?? "",
    params.get("table") ?? "",
  ];
  const to = (changes: Record<string, string>): string =>
    link("events", { show, handler, table, ...changes });
  const tables = overview.tables.map(({ name }) => name);
  return [
    heading("Events"),
    h(
      "div.card",
      {},
      h(
        "div.toolbar",
        {},
        h(
          "div.lists",
          {},
          Object.entries(LISTS).map(([name, [title]]) =>
            h("a.choice", { href: to({ show: name }), "aria-current": name === show && "page" }, title),
          ),
        ),
        h(
          "div.filters.end",
          {},
          chooser("Table", tables, table, (table) => to({ table })),
          chooser("Handler", handlerNames(overview), handler, (handler) => to({ handler })),
        ),
      ),
      h("ul", {}, page?.events.map(entry)),
    ),
    page?.events.length === 0 && empty(`No ${show} events`, LISTS[show as EventList][1]),
    page?.next &&
      h(
        "a.button",
        { href: to({ from: page.next }) },
        show === "scheduled" ? "Later timers" : "Older events",
      ),
  ];
}

export function eventView(
  _overview: Overview,
  params: URLSearchParams,
  change: HandledChange | undefined,
  act: Act,
): Child {
  const { table, key } = change ?? {};
  return [
    heading(`Event ${params.get("id") ?? ""}`),
    change && [
      h(
        "p.line",
        {},
        h("span.code", {}, `${table} ${key ?? ""}`),
        key && h("a.event", { href: link("row", { table, key }) }, "This row's history"),
      ),
      changeCard(change, act),
    ],
  ];
}
