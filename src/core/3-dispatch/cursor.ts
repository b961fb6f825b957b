import type { HandlerContext } from "../context.ts";
import { callSql, type Sql } from "../database/database.ts";
import { type Dispatching, dispatchAlone, dispatchTogether, type Made } from "./dispatch.ts";
import { gather } from "./gather.ts";
import type { Packing } from "./job-size.ts";
import type { Item } from "./pack.ts";
import { type Known, type Page, type Reading, readAlone, readTogether } from "./read.ts";
import type { TimerChange } from "./timers.ts";

/** The queries that one worker's handlers on one table share, so that a change costs little more for each. */
export interface Company {
  read(reading: Reading): Promise<Page | undefined>;
  dispatch(request: Dispatching): Promise<Made>;
}

/** `sql` is the worker's own, since one handler's share may be slowed by its lock. */
export const companyOn = (sql: Sql): Company => ({
  read: gather((readings: Reading[]) => readTogether(sql, readings)),
  dispatch: gather((requests: Dispatching[]) => dispatchTogether(sql, requests)),
});

const ALONE: Company = { read: readAlone, dispatch: dispatchAlone };

/** The queries that read one handler's events and make its jobs. Each gives nothing if it is paused or redefined. */
export class Cursor {
  /**
   * Set after a failure, to longer than the usual limit, since opening a huge window can outlast any fixed one.
   * Its queries then go alone, so that they fail no other handler's.
   */
  timeoutMs: number | undefined;
  readonly #context: HandlerContext;
  readonly #company: Company;
  readonly #known: Known = { orderColumns: [], until: 0 };

  constructor(context: HandlerContext, company: Company) {
    this.#context = context;
    this.#company = company;
  }

  read(maxEvents: number, aheadOf?: string): Promise<Page | undefined> {
    const { timeoutMs } = this;
    const { read } = timeoutMs || aheadOf ? ALONE : this.#company;
    return read({ context: this.#context, known: this.#known, maxEvents, aheadOf, timeoutMs });
  }

  /** Moves past a page. */
  dispatch(page: Page, jobs: Item[][], rest: Item[], packing: Packing): Promise<Made> {
    const { timeoutMs } = this;
    const { dispatch } = timeoutMs ? ALONE : this.#company;
    return dispatch({ context: this.#context, page, jobs, rest, packing, timeoutMs });
  }

  /** The same for a handler with timers. Resolves to whether the queue has changed, or to null. */
  setTimers(page: Page, changes: TimerChange[], now: Item[], packing: Packing): Promise<boolean | null> {
    return this.#call(
      "set_timers",
      this.#context.registration.fingerprint,
      page.from,
      page.to,
      now.map(({ event }) => event.id),
      now.map(({ key }) => key),
      packing,
      JSON.stringify(changes),
      page.more ? null : page.nowMs,
    );
  }

  /** Resolves to whether there were any. */
  endBursts(): Promise<boolean> {
    return this.#call("end_bursts");
  }

  /** How many of its jobs are ready in the queue, up to `most`, and the time until another is. */
  readyJobs(most: number): Promise<{ ready: number; nextMs: number | null } | null> {
    return this.#call("ready_jobs", this.#context.registration.fingerprint, most);
  }

  backfill(rows: number): Promise<void> {
    return this.#call("backfill_step", rows);
  }

  #call<Value>(name: string, ...rest: unknown[]): Promise<Value> {
    return callSql(this.#context.sql, name, [this.#context.registration.id, ...rest], this.timeoutMs);
  }
}
