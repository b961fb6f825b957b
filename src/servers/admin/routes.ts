import { extname } from "node:path";
import { resolveDeadLetters } from "../../commands/dead.ts";
import { type Filter, isId, requireSelection, selectionRules } from "../../commands/failed-events.ts";
import { setPaused } from "../../commands/pause.ts";
import { resolveRetries } from "../../commands/retries.ts";
import type { WorkerCore } from "../../core/6-worker/worker.ts";
import { checkOptions, isObject, oneOf, type Rules, required, rule } from "../../core/common/check.ts";
import { messageOf, RowcallError } from "../../core/common/errors.ts";
import { within } from "../../core/common/time.ts";
import type { AnyRow } from "../../core/handler/define.ts";
import { plain, type Respond, readBody } from "../http/serve.ts";
import { DASHBOARD_FILES } from "./dashboard-files.ts";
import { readDeadLetterPage } from "./dead-letters.ts";
import { isPlace, readEvent, readEventPage } from "./events.ts";
import { PROTECTIVE_HEADERS, refusalOf } from "./guard.ts";
import { readHistory } from "./history.ts";
import type { Metrics } from "./metrics.ts";
import { readOverview, shared } from "./overview.ts";
import { readRetryPage } from "./retries.ts";

const TYPES: Record<string, string> = {
  ".html": "text/html",
  ".css": "text/css",
  ".js": "text/javascript",
  ".svg": "image/svg+xml",
};
const ID = { expected: "a number, such as 12", test: isId };
const EVENT_QUERY: Rules = {
  show: oneOf("recent", "pending", "scheduled", "failed"),
  handler: rule.text,
  table: rule.text,
  from: { expected: "the end of the page before", test: isPlace },
};

function asset(pathname: string): Response {
  const path = pathname === "/" ? "/index.html" : pathname;
  const content = DASHBOARD_FILES[path];
  return content
    ? new Response(content, { headers: { "content-type": `${TYPES[extname(path)]}; charset=utf-8` } })
    : plain(404, "Not found.");
}

async function inputOf(request: Request, rules: Rules): Promise<AnyRow> {
  let input: unknown = Object.fromEntries(new URL(request.url).searchParams);
  if (request.method === "POST") {
    const body = await readBody(request, 100_000);
    input = await new Response(body).json().catch(() => undefined);
  }
  if (!isObject(input))
    throw new RowcallError("invalid_option", "The body must be a JSON object of up to 100 kB.");
  checkOptions(input, rules, "The request");
  return input;
}

/** The admin port: the health check, the metrics, the dashboard and what it calls. */
export function adminRoutes(worker: WorkerCore, metrics: Metrics, token: string | undefined): Respond {
  const { database } = worker.context;
  const overview = shared(() => readOverview(database));
  const ping = shared(() => database.rows("select", [], { timeoutMs: 3000 }));

  const api =
    (rules: Rules, answer: (input: AnyRow) => Promise<unknown>): Respond =>
    async (request) => {
      try {
        const result = await answer(await inputOf(request, rules));
        if (request.method === "POST") overview.forget();
        return Response.json(result ?? {});
      } catch (error) {
        const isBadRequest =
          error instanceof RowcallError && /^(invalid|no_such|no_primary|not_a|retry_not)_/.test(error.code);
        return Response.json({ error: messageOf(error) }, { status: isBadRequest ? 400 : 503 });
      }
    };
  const changing = (rules: Rules, what: string, change: (filter: Filter) => Promise<number>): Respond =>
    api(rules, async (selection) => {
      requireSelection(selection, "The request", what);
      return { count: await change(selection) };
    });
  const onDead = (retry: boolean): Respond =>
    changing(selectionRules("dead letter"), "dead letters", (filter) =>
      resolveDeadLetters(database, filter, retry),
    );
  const onRetries = (skip: boolean): Respond =>
    changing(selectionRules("event"), "retries", (filter) => resolveRetries(database, filter, skip));

  const routes: Record<string, Respond> = {
    "GET /healthz": async () => {
      const problem = (await within(3000, ping.get()))
        ? worker.problem
        : `The database is unreachable.\n${worker.stalled({ slow: false })}`.trim();
      return plain(problem ? 503 : 200, problem ?? (worker.stalled({ slow: true }) || "ok"));
    },
    "GET /metrics": async () =>
      new Response(await metrics.render(await within(8000, overview.get())), {
        headers: { "content-type": metrics.contentType },
      }),
    "GET /api/overview": api({}, overview.get),
    "GET /api/history": api(
      { table: required(rule.text), key: required(rule.text), before: ID },
      ({ table, key, before }) => readHistory(database, table, key, before),
    ),
    "GET /api/events": api(EVENT_QUERY, (query) => readEventPage(database, query)),
    "GET /api/event": api({ id: required(ID) }, ({ id }) => readEvent(database, id)),
    "GET /api/retries": api({ handler: rule.text, after: ID }, ({ handler, after }) =>
      readRetryPage(database, handler, after),
    ),
    "POST /api/retries/now": onRetries(false),
    "POST /api/retries/skip": onRetries(true),
    "GET /api/dead": api({ handler: rule.text, before: ID }, ({ handler, before }) =>
      readDeadLetterPage(database, handler, before),
    ),
    "POST /api/dead/retry": onDead(true),
    "POST /api/dead/discard": onDead(false),
    "POST /api/pause": api(
      { handler: required(rule.text), paused: required(rule.flag) },
      ({ handler, paused }) => setPaused(database, handler, paused),
    ),
  };

  return async (request) => {
    const { pathname } = new URL(request.url);
    const method = request.method === "HEAD" ? "GET" : request.method;
    const route =
      routes[`${method} ${pathname}`] ??
      (async () => (method === "GET" ? asset(pathname) : plain(404, "Not found.")));
    const response = refusalOf(request, token) ?? (await route(request));
    for (const [name, value] of Object.entries(PROTECTIVE_HEADERS)) response.headers.set(name, value);
    return response;
  };
}
