import type { HandlerContext } from "../context.ts";
import { type QueryOptions, type Sql, value } from "../database/database.ts";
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
  readonly #sql: Sql;
  readonly #known: Known = { orderColumns: [], until: 0 };
  readonly #handler: readonly [id: number, fingerprint: string];

  constructor(context: HandlerContext, company: Company) {
    this.#context = context;
    this.#company = company;
    this.#sql = context.sql;
    this.#handler = [context.registration.id, context.registration.fingerprint];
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
    return value(
      this.#sql,
      "select rowcall.set_timers($1, $2, $3, $4, $5, $6, $7, $8, $9)",
      [
        ...this.#handler,
        page.from,
        page.to,
        now.map(({ event }) => event.id),
        now.map(({ key }) => key),
        packing,
        JSON.stringify(changes),
        page.more ? null : page.nowMs,
      ],
      this.#options("set_timers"),
    );
  }

  /** Resolves to whether there were any. */
  endBursts(): Promise<boolean> {
    return value(this.#sql, "select rowcall.end_bursts($1)", [this.#handler[0]], this.#options("end_bursts"));
  }

  /** How many of its jobs are ready in the queue, up to `most`, and the time until another is. */
  readyJobs(most: number): Promise<{ ready: number; nextMs: number | null } | null> {
    return value(
      this.#sql,
      "select rowcall.ready_jobs($1, $2, $3)",
      [...this.#handler, most],
      this.#options("ready_jobs"),
    );
  }

  async backfill(rows: number): Promise<void> {
    await this.#sql.rows(
      "select rowcall.backfill_step($1, $2)",
      [this.#handler[0], rows],
      this.#options("backfill"),
    );
  }

  #options(name: string): QueryOptions {
    return { name: `rowcall_${name}`, timeoutMs: this.timeoutMs };
  }
}
