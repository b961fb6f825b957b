import type { SourceStatus } from "../src/commands/status-types.ts";
import type { HandlerCard, Overview } from "../src/servers/admin/contract.ts";
import { type Child, h } from "./dom.ts";
import { type Act, ago, count, duration, empty, link, number, pill, section, type Tone } from "./parts.ts";

const HEIGHT = 44;
const sum = (values: number[]): number => values.reduce((a, b) => a + b, 0);
/** Over the last minute's finished periods and the one under way. */
const perSecond = (periods: number[], periodSeconds: number): number =>
  sum(periods.slice(-6)) / (5.5 * periodSeconds);

function chart({ name, finished, failed }: HandlerCard, periodSeconds: number): Element {
  const top = Math.max(1, ...finished.map((events, at) => events + (failed[at] ?? 0)));
  const scaled = (events = 0): number => (events === 0 ? 0 : Math.max(1.5, (events / top) * (HEIGHT - 3)));
  const bars = (values: number[], below: number[]): string =>
    values
      .map((events, at) =>
        events ? `M${at} ${HEIGHT - scaled(below[at])}h.72v${-scaled(events)}h-.72z` : "",
      )
      .join("");
  const label = `${name}: ${count(sum(finished), "event")} finished and ${count(sum(failed), "attempt")} failed in 15 minutes`;
  return h(
    "figure",
    { title: label },
    h(
      "svg",
      {
        viewBox: `0 0 ${finished.length} ${HEIGHT}`,
        preserveAspectRatio: "none",
        role: "img",
        "aria-label": label,
      },
      h("path.finished", { d: bars(finished, []) }),
      h("path.failed", { d: bars(failed, finished) }),
    ),
    h(
      "figcaption",
      {},
      h("span", {}, `peak ${number(Math.max(...finished) / periodSeconds)}/s`),
      h("span", {}, `now ${number(perSecond(finished, periodSeconds))}/s`),
    ),
  );
}

function stateOf({ paused, workers, retrying, lagSeconds, stalled, setAside }: HandlerCard): [Tone, string] {
  if (paused) return ["warn", "Paused"];
  if (stalled) return ["bad", "Stalled"];
  if (workers === 0) return ["bad", "No worker"];
  if (setAside > 0) return ["warn", "Waiting for newer code"];
  if (retrying > 0) return ["warn", "Retrying"];
  return lagSeconds > 5 ? ["busy", "Catching up"] : ["good", "Running"];
}

const figure = (label: string, value: Child, tone = ""): Element =>
  h(`div.figure.${tone}`, {}, h("span", {}, label), h("strong", {}, value));

function handlerRow(card: HandlerCard, periodSeconds: number, act: Act): Element {
  const { name, table, pending, retrying, dead, lagSeconds, paused } = card;
  const [verb, done] = paused ? ["Resume", "Resumed"] : ["Pause", "Paused"];
  return h(
    "article.handler",
    { "data-key": name, "aria-label": name },
    h(
      "div.identity",
      {},
      h("h3", {}, name),
      h("div", {}, pill(...stateOf(card)), h("a.code", { href: link("row", { table }) }, table)),
    ),
    chart(card, periodSeconds),
    h(
      "div.figures",
      {},
      figure("Lag", pending > 0 ? duration(lagSeconds) : "–"),
      figure("Pending", number(pending)),
      figure("Retrying", number(retrying), retrying > 0 ? "warn" : ""),
      figure(
        "Dead",
        dead > 0 ? h("a", { href: link("dead", { handler: name }) }, number(dead)) : 0,
        dead > 0 ? "bad" : "",
      ),
    ),
    h(
      "button",
      {
        type: "button",
        onclick: () => act("pause", { handler: name, paused: !paused }, () => `${done} ${name}.`),
      },
      verb,
    ),
    card.stalled && h("p.banner", {}, card.stalled),
  );
}

function sourceCard({ name, account, pending, dead, collections }: SourceStatus): Element {
  const errors = new Set(collections.flatMap(({ lastError }) => lastError ?? []));
  const state = (list: SourceStatus["collections"]): Element =>
    list.some(({ lastError }) => lastError)
      ? pill("bad", "Failing")
      : list.every(({ imported }) => imported)
        ? pill("good", "Synced")
        : pill("busy", "Importing");
  const facts = [
    count(sum(collections.map(({ objects }) => objects)), "object"),
    `lag ${duration(Math.max(0, ...collections.map(({ lagSeconds }) => lagSeconds)))}`,
    `${number(pending)} pending`,
  ];
  return h(
    "details.card.source",
    { "data-key": name, open: collections.length <= 4 },
    h(
      "summary",
      {},
      h("h3", {}, name),
      state(collections),
      h("span.code", {}, account),
      h("span.muted.end", {}, facts.join(" · "), dead > 0 && ` · ${number(dead)} dead`),
    ),
    [...errors].map((error) => h("p.banner", {}, error)),
    h(
      "div.scroll",
      {},
      h(
        "table",
        {},
        h(
          "tr",
          {},
          ["Collection", "Objects", "Changes", "Runs", "Lag", "State"].map((title) => h("th", {}, title)),
        ),
        collections.map((c) =>
          h(
            "tr",
            {},
            [
              c.name,
              number(c.objects),
              number(c.changes),
              number(c.runs),
              duration(c.lagSeconds),
              state([c]),
            ].map((cell) => h("td", {}, cell)),
          ),
        ),
      ),
    ),
  );
}

export function overviewView(
  { handlers, sources, workers, failures, periodSeconds }: Overview,
  act: Act,
): Child {
  const total = (field: "pending" | "dead"): number => sum(handlers.map((handler) => handler[field]));
  const lag = Math.max(0, ...handlers.map(({ lagSeconds }) => lagSeconds));
  return [
    h(
      "div.totals",
      {},
      figure(
        "Events a second",
        number(sum(handlers.map(({ finished }) => perSecond(finished, periodSeconds)))),
      ),
      figure("Pending", number(total("pending"))),
      figure("Longest lag", total("pending") > 0 ? duration(lag) : "–"),
      figure("Dead letters", number(total("dead")), total("dead") > 0 ? "bad" : ""),
    ),
    section(
      "Handlers",
      "The last 15 minutes",
      handlers.length > 0
        ? h(
            "div.card",
            {},
            handlers.map((card) => handlerRow(card, periodSeconds, act)),
          )
        : empty("No handlers yet", "Add a file to the handlers folder."),
    ),
    h(
      "div.columns",
      {},
      section(
        "Recent failures",
        "",
        failures.length === 0
          ? empty("No failures", "Failed attempts appear here.")
          : h(
              "ul.card.list",
              {},
              failures.map(({ handler, eventId, attempt, at, message }) =>
                h(
                  "li",
                  {},
                  h(
                    "div",
                    {},
                    h("strong", {}, handler),
                    h("span.muted", {}, `event ${eventId}, attempt ${attempt}`),
                    h("span.muted.end", {}, ago(at)),
                  ),
                  h("p.message", {}, message),
                ),
              ),
            ),
      ),
      section(
        "Workers",
        `${workers.length} live`,
        h(
          "ul.card.list",
          {},
          workers.map(({ host, pid, startedAt, handlers }) =>
            h(
              "li",
              {},
              h("div", {}, h("strong", {}, host), h("span.muted", {}, `pid ${pid}`)),
              h("p.muted", {}, `${count(handlers, "handler")}, started `, ago(startedAt)),
            ),
          ),
        ),
      ),
    ),
    sources.length > 0 && section("Sources", "", sources.map(sourceCard)),
  ];
}
