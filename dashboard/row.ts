import type { History, Outcome, Overview } from "../src/servers/admin/contract.ts";
import { type Child, h } from "./dom.ts";
import { type Act, ago, attempts, diff, empty, link, pill, type Tone } from "./parts.ts";

const OUTCOMES: Record<Outcome, [Tone, label: string, note?: string]> = {
  handled: ["good", "Handled"],
  finished: ["good", "Finished", "no details are kept"],
  skipped: ["plain", "Skipped", "by its “when”"],
  ignored: ["plain", "Not wanted", "by its “on”, “columns” or “imports”"],
  earlier: ["plain", "Not sent", "it was installed later"],
  discarded: ["plain", "Discarded"],
  dead: ["bad", "Dead letter"],
  retrying: ["warn", "Retrying"],
  waiting: ["busy", "Waiting", "for its turn"],
  running: ["busy", "Running"],
  unread: ["busy", "Pending"],
};

function changeCard(change: History["changes"][number], act: Act): Element {
  const { id, op, at, origin, handlers } = change;
  return h(
    "li.card.change",
    { "data-key": id },
    h(
      "header",
      {},
      h(`span.op.${op}`, {}, op),
      h("time", { datetime: at }, new Date(at).toLocaleString()),
      origin && h("span.code", {}, origin),
      h("span.muted.end", {}, `event ${id}`),
    ),
    h("div.body", {}, diff(change)),
    h(
      "ul.handling",
      {},
      handlers.map(({ name, outcome, at, deadLetter, errors }) => {
        const [tone, label, note] = OUTCOMES[outcome];
        const retry =
          deadLetter &&
          h(
            "button.end",
            {
              type: "button",
              onclick: () => act("dead/retry", { ids: [deadLetter] }, () => "Queued for retry."),
            },
            "Retry",
          );
        return h(
          "li",
          {},
          h(
            "div",
            {},
            h("strong", {}, name),
            pill(tone, label),
            h("span.muted", {}, note ?? (at && ago(at))),
            retry,
          ),
          attempts(errors),
        );
      }),
    ),
  );
}

export function rowView(
  { tables }: Overview,
  params: URLSearchParams,
  history: History | undefined,
  act: Act,
): Child {
  const table = params.get("table") ?? tables[0]?.name ?? "";
  const key = params.get("key") ?? "";
  const keyColumns = tables.find(({ name }) => name === table)?.key.join(", ");
  const search = (event: Event): void => {
    event.preventDefault();
    const form = new FormData(event.target as HTMLFormElement);
    location.hash = link("row", { table: String(form.get("table")), key: String(form.get("key")).trim() });
  };
  const choose = (event: Event): void => {
    location.hash = link("row", { table: (event.target as HTMLSelectElement).value });
  };
  const last = history?.changes.at(-1);
  return [
    h("h1", {}, "What happened to this row?"),
    h(
      "form.card.search",
      { onsubmit: search, "data-key": `${table} ${key}` },
      h(
        "label",
        {},
        "Table",
        h(
          "select",
          { name: "table", onchange: choose },
          tables.map(({ name }) => h("option", { value: name, selected: name === table }, name)),
        ),
      ),
      h(
        "label",
        {},
        "Primary key",
        h("input", {
          name: "key",
          value: key,
          placeholder: keyColumns,
          required: true,
          autocomplete: "off",
          spellcheck: "false",
        }),
      ),
      h("button.primary", { type: "submit" }, "Look up"),
    ),
    !key &&
      empty(
        "Give a table and a key",
        "You will see each change to the row, what every handler did about it, and every error.",
      ),
    history &&
      (last
        ? h(
            "ol.timeline",
            {},
            history.changes.map((change) => changeCard(change, act)),
          )
        : empty(
            "No changes in the log",
            "The log has only the operations that some handler wants, and is pruned as it ages.",
          )),
    history?.more &&
      last &&
      h("a.button", { href: link("row", { table, key, before: last.id }) }, "Older changes"),
  ];
}
