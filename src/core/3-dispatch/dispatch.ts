import { codeOf } from "../common/errors.ts";
import type { HandlerContext } from "../context.ts";
import { bigintArray } from "../database/binary.ts";
import { callSql, type Sql } from "../database/database.ts";
import { LOCK_TIMEOUT } from "../database/explain.ts";
import type { Packing } from "./job-size.ts";
import type { Key } from "./key.ts";
import type { Item } from "./pack.ts";
import type { Page } from "./read.ts";

/** A handler's request to move past a page, whose events become these jobs, or else are held. */
export interface Dispatching {
  context: HandlerContext;
  page: Page;
  jobs: Item[][];
  rest: Item[];
  packing: Packing;
  timeoutMs?: number;
}

/** Each job's events by its id, or undefined if another worker was first. */
export type Made = Map<string, Item[]> | undefined;

type Answer = { busy: Key[]; jobs: (string | null)[] } | null;

function toMade({ jobs }: Dispatching, answer: Answer | undefined): Made {
  if (!answer) return undefined;
  const busy = new Set(answer.busy);
  const byId = new Map<string, Item[]>();
  for (const [at, id] of answer.jobs.entries()) {
    const items = (jobs[at] as Item[]).filter(({ key }) => busy.size === 0 || !busy.has(key));
    let index = 0;
    for (const item of items) item.index = ++index;
    if (id !== null) byId.set(id, items);
  }
  return byId;
}

function send(sql: Sql, requests: Dispatching[]): Promise<Answer[]> {
  const pages = requests.map(({ context, page, jobs, rest, packing }) => ({
    fingerprint: context.registration.fingerprint,
    from: page.from,
    to: page.to,
    sizes: jobs.map((job) => job.length),
    events: jobs.reduce((sum, job) => sum + job.length, rest.length),
    packing,
  }));
  const all = ([] as Item[]).concat(...requests.flatMap(({ jobs, rest }) => [...jobs, rest]));
  const [ids, keys] = [bigintArray(all, ({ event }) => Number(event.id)), bigintArray(all, ({ key }) => key)];
  return callSql(sql, "dispatch", [JSON.stringify(pages), ids, keys], requests[0]?.timeoutMs);
}

export const dispatchAlone = async (request: Dispatching): Promise<Made> =>
  toMade(request, (await send(request.context.sql, [request]))[0]);

/** Makes one transaction serve them all, unless one of them is locked. */
export async function dispatchTogether(sql: Sql, requests: Dispatching[]): Promise<Promise<Made>[]> {
  if (requests.length === 1) return requests.map(dispatchAlone);
  // Every worker locks them in the same order.
  const sorted = requests.toSorted((a, b) => a.context.registration.id - b.context.registration.id);
  try {
    const answers = await send(sql, sorted);
    return requests.map(async (request) => toMade(request, answers[sorted.indexOf(request)]));
  } catch (error) {
    if (codeOf(error) !== LOCK_TIMEOUT) throw error;
    return requests.map(dispatchAlone);
  }
}
