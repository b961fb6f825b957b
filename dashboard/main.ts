import type { Overview } from "../src/servers/admin/contract.ts";
import { deadView } from "./dead.ts";
import { type Child, h, morph } from "./dom.ts";
import { eventsView, eventView } from "./events.ts";
import { overviewView } from "./overview.ts";
import { type Act, number } from "./parts.ts";
import { retriesView } from "./retries.ts";
import { rowView } from "./row.ts";

const REFRESH_MS = 1500;
const TABS = { "": "Overview", events: "Events", row: "Rows", retries: "Retries", dead: "Dead letters" };

interface View {
  /** The path of its own data, if it needs any. */
  path(params: URLSearchParams): string | undefined;
  draw(overview: Overview, params: URLSearchParams, data: never, act: Act, redraw: () => void): Child;
}

const OVERVIEW: View = {
  path: () => undefined,
  draw: (overview, _params, _data, act) => overviewView(overview, act),
};
const VIEWS: Record<string, View> = {
  events: { path: () => "events", draw: eventsView },
  event: { path: () => "event", draw: eventView },
  row: { path: (params) => (params.get("key") ? "history" : undefined), draw: rowView },
  retries: { path: () => "retries", draw: retriesView },
  dead: { path: () => "dead", draw: deadView },
};

const state: {
  overview?: Overview;
  offline?: string;
  /** The current view's own data, and the address that it is for. */
  detail?: { hash: string; data?: unknown; error?: string };
  toast?: string;
} = {};
let refreshTimer: number | undefined;
let toastTimer: number | undefined;
let latestRefresh = 0;

async function call<Answer>(path: string, body?: object): Promise<Answer> {
  const request = body && {
    method: "POST",
    headers: { "content-type": "application/json" },
    body: JSON.stringify(body),
  };
  // An address that carries a password cannot be fetched from.
  const response = await fetch(new URL(`api/${path}`, location.origin + location.pathname), request).catch(
    () => {
      throw new Error("The worker is not answering.");
    },
  );
  const answer = await response.json().catch(() => ({ error: `The worker answered ${response.status}.` }));
  if (!response.ok) throw new Error(answer.error);
  return answer;
}

function route(): [view: string, params: URLSearchParams] {
  const [, view = "", query] = /^#?([^?]*)\??(.*)$/.exec(location.hash) ?? [];
  return [Object.hasOwn(VIEWS, view) ? view : "", new URLSearchParams(query)];
}

const act: Act = async (path, body, message) => {
  state.toast = await call<{ count: number }>(path, body).then(
    ({ count }) => message(count),
    (error) => error.message,
  );
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => {
    state.toast = undefined;
    draw();
  }, 4000);
  await refresh();
};

function draw(): void {
  const [view, params] = route();
  const { overview, offline, toast } = state;
  const detail = state.detail?.hash === location.hash ? state.detail : undefined;
  const dead = [...(overview?.handlers ?? []), ...(overview?.sources ?? [])].reduce(
    (sum, card) => sum + card.dead,
    0,
  );
  const content =
    overview && (VIEWS[view] ?? OVERVIEW).draw(overview, params, detail?.data as never, act, draw);

  const tabs = Object.entries(TABS).map(([name, title]) =>
    h(
      "a",
      { href: `#${name}`, "aria-current": name === (view === "event" ? "events" : view) && "page" },
      title,
      name === "dead" && dead > 0 && h("span.badge", {}, number(dead)),
    ),
  );
  const page = h(
    "div",
    { id: "page" },
    h(
      "header.top",
      {},
      h("a.brand", { href: "#" }, h("img", { src: "icon.svg", alt: "" }), "Rowcall"),
      h("nav", {}, tabs),
      h(`span.live.${offline ? "off" : ""}`, {}, offline ? "Offline" : (overview?.database ?? "Connecting")),
    ),
    h(
      "main",
      { "data-key": view },
      h(
        "p.banner",
        { role: "alert", hidden: !offline },
        offline && `${offline} What is shown may be out of date.`,
      ),
      h("div.view", {}, content),
      h("p.banner", { role: "alert", hidden: !detail?.error || !!offline }, detail?.error),
      !detail && !offline && h("p.muted.loading", {}, "Loading…"),
    ),
    h("p.toast", { role: "status", hidden: !toast }, toast),
  );
  morph(document.getElementById("page") as Element, page);
}

async function refresh(): Promise<void> {
  clearTimeout(refreshTimer);
  const [turn, startedAt, { hash }] = [++latestRefresh, performance.now(), location];
  const [view, params] = route();
  const path = (VIEWS[view] ?? OVERVIEW).path(params);
  const show = (news: Partial<typeof state>): void => {
    if (turn !== latestRefresh) return;
    Object.assign(state, news);
    draw();
  };
  await Promise.all([
    call<Overview>("overview").then(
      (overview) => show({ overview, offline: undefined }),
      (error) => show({ offline: error.message }),
    ),
    Promise.resolve(path && call(`${path}?${params}`)).then(
      (data) => show({ detail: { hash, data } }),
      (error) => show({ detail: { hash, error: error.message } }),
    ),
  ]);
  // A slow answer is asked for less often, and a hidden tab asks for nothing.
  if (turn === latestRefresh && !document.hidden)
    refreshTimer = setTimeout(refresh, Math.max(REFRESH_MS, 5 * (performance.now() - startedAt)));
}

addEventListener("hashchange", () => {
  scrollTo(0, 0);
  draw();
  void refresh();
});
document.addEventListener("visibilitychange", () => document.hidden || refresh());
draw();
void refresh();
