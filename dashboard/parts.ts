import type { Attempt, Change } from "../src/servers/admin/contract.ts";
import { type Child, h } from "./dom.ts";

/** Posts to the server, and shows the message made from the count that it answers. */
export type Act = (path: string, body: object, message: (count: number) => string) => Promise<void>;

export type Tone = "good" | "warn" | "bad" | "busy" | "plain";

export const number = (value: number): string =>
  value.toLocaleString("en", { maximumFractionDigits: value < 10 ? 1 : 0 });
export const count = (value: number, noun: string): string =>
  `${number(value)} ${noun}${value === 1 ? "" : "s"}`;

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

export function ago(iso: string): Element {
  const seconds = (Date.now() - Date.parse(iso)) / 1000;
  return h(
    "time",
    { datetime: iso, title: new Date(iso).toLocaleString() },
    seconds < 5 ? "just now" : `${duration(seconds)} ago`,
  );
}

export const link = (view: string, params: Record<string, string> = {}): string =>
  `#${view}?${new URLSearchParams(params)}`;
export const pill = (tone: Tone, text: string): Element => h(`span.pill.${tone}`, {}, text);
export const empty = (title: string, text: Child): Element =>
  h("div.card.empty", {}, h("strong", {}, title), h("p", {}, text));
export const section = (title: string, note: Child, ...content: Child[]): Element =>
  h("section", {}, h("div.heading", {}, h("h2", {}, title), h("span.muted", {}, note)), content);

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
