import type { History, Overview } from "../src/servers/admin/contract.ts";
import { changeCard } from "./change.ts";
import { type Child, h } from "./dom.ts";
import { type Act, empty, link } from "./parts.ts";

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
            history.changes.map((change) => h("li", { "data-key": change.id }, changeCard(change, act))),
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
