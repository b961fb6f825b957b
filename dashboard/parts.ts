import type { Attempt, Change, Overview } from "../src/servers/admin/contract.ts";
import { type Child, h } from "./dom.ts";

/** Posts to the server, and shows the message made from the count that it answers. */
export type Act = (path: string, body: object, message: (count: number) => string) => Promise<void>;

export type Tone = "good" | "warn" | "bad" | "busy" | "plain";

export const number = (value: number): string =>
  value.toLocaleString("en", { maximumFractionDigits: value < 10 ? 1 : 0 });
export const count = (value: number, noun: string, plural = `${noun}s`): string =>
  `${number(value)} ${value === 1 ? noun : plural}`;

export function duration(seconds: number): string {
  if (seconds < 1) return `${Math.round(seconds * 1000)} ms`;
  const [size, unit] = (
    [
      [86_400, "d"],
      [3600, "h"],
      [60, "min"],
    ] as const
  ).find(([size]) => seconds >= 2 * size) ?? [1, "s"];
  return `${Math.round(seconds / size)} ${unit}`;
}

export function ago(when: string | number): Element {
  const date = new Date(when);
  const seconds = (Date.now() - date.getTime()) / 1000;
  return h(
    "time",
    { datetime: date.toISOString(), title: date.toLocaleString() },
    seconds < 5 ? "just now" : `${duration(seconds)} ago`,
  );
}

/** A time that something waits for. */
export function due(ms: number): Element {
  const [date, seconds] = [new Date(ms), (ms - Date.now()) / 1000];
  return h(
    "time",
    { datetime: date.toISOString() },
    `${seconds >= 1 ? `in ${duration(seconds)}` : "due"}, ${date.toLocaleString()}`,
  );
}

/** An address in the page. Parameters that are empty are left out. */
export const link = (view: string, params: Record<string, string | null | undefined> = {}): string =>
  `#${view}?${new URLSearchParams(Object.entries(params).filter((pair): pair is [string, string] => !!pair[1]))}`;
export const pill = (tone: Tone, text: string): Element => h(`span.pill.${tone}`, {}, text);
export const empty = (title: string, text: Child): Element =>
  h("div.card.empty", {}, h("strong", {}, title), h("p", {}, text));
export const section = (title: string, note: Child, ...content: Child[]): Element =>
  h("section", {}, h("div.heading", {}, h("h2", {}, title), h("span.muted", {}, note)), content);

/** A menu that leads to the address for the name that is chosen, or for none. */
export function chooser(
  label: string,
  names: string[],
  chosen: string,
  address: (name: string) => string,
): Element {
  const onchange = (event: Event): void => {
    location.hash = address((event.target as HTMLSelectElement).value);
  };
  return h(
    "select",
    { "aria-label": label, onchange, "data-key": chosen },
    h("option", { value: "" }, `All ${label.toLowerCase()}s`),
    [...new Set([...names, chosen])].map(
      (name) => name && h("option", { value: name, selected: name === chosen }, name),
    ),
  );
}

/** A source's work is done by a handler of its own. */
export const handlerOfSource = (name: string): string => `source:${name}`;
export const handlerNames = ({ handlers, sources }: Overview): string[] => [
  ...handlers.map(({ name }) => name),
  ...sources.map(({ name }) => handlerOfSource(name)),
];

export const eventLink = (id: string): Element =>
  h("a.event", { href: link("event", { id }) }, `event ${id}`);

/** What was done to which row, which leads to that row's history. */
export const subject = ({ op, table, key }: Change): Child => [
  h(`span.op.${op}`, {}, op),
  key ? h("a.code", { href: link("row", { table, key }) }, `${table} ${key}`) : h("span.code", {}, table),
];

const shown = (value: string | null | undefined): Child =>
  value === null ? h("i.muted", {}, "null") : value === "" ? h("i.muted", {}, "empty") : value;

/** A change as a diff. An update's other columns are folded away. */
export function diff({ op, columns }: Change): Child {
  if (!columns) return op !== "truncate" && h("p.muted", {}, "This row is too large to show.");
  const list = (chosen: typeof columns, tag: string): Element =>
    h(
      "dl.diff",
      {},
      chosen.map(({ name, value, old }) => [
        h("dt", {}, name),
        h("dd", {}, old !== undefined && h("del", {}, shown(old)), h(tag, {}, shown(value))),
      ]),
    );
  if (op !== "update") return list(columns, op === "delete" ? "del" : "ins");
  const same = columns.filter(({ old }) => old === undefined);
  return [
    list(
      columns.filter(({ old }) => old !== undefined),
      "ins",
    ),
    same.length > 0 &&
      h("details.quiet", {}, h("summary", {}, count(same.length, "unchanged column")), list(same, "span")),
  ];
}

export const attempts = (errors: Attempt[]): Child =>
  errors.length > 0 &&
  h(
    "ol.attempts",
    {},
    errors.map(({ attempt, at, message, stack }) => {
      const line = [
        h("span.muted", {}, `Attempt ${attempt}, `, ago(at), ": "),
        h("span.message", {}, message),
      ];
      return h("li", {}, stack ? h("details", {}, h("summary", {}, line), h("pre", {}, stack)) : line);
    }),
  );

/** The last error of a retry or a dead letter, with its row and every attempt folded away. */
export const failure = (change: Change, errors: Attempt[]): Child => [
  h("p.message", {}, errors.at(-1)?.message),
  h(
    "details.quiet",
    {},
    h("summary", {}, `The row, and ${count(errors.length, "error")}`),
    diff(change),
    attempts(errors),
  ),
];
