import { type EventColumns, type LoggedEvent, readEvents, restOf } from "../1-capture/event.ts";
import type { ColumnId, Shapes } from "../1-capture/shape.ts";
import type { HandlerContext } from "../context.ts";
import { bigintArray } from "../database/binary.ts";
import { type QueryOptions, type Sql, value } from "../database/database.ts";
import type { Definition } from "../handler/resolve.ts";
import type { Packing } from "./job-size.ts";
import type { Key } from "./key.ts";
import type { Item } from "./pack.ts";
import type { TimerChange } from "./timers.ts";

/** The most row text in one page or one job, beyond its first event. */
export const PAGE_BYTES = 4 * 1024 * 1024;

const KNOWN_MS = 5000;

/** What rowcall.read returns. */
export interface Page {
  events: LoggedEvent[];
  /** The cursor before this page, and after it if it moves. Only SQL looks inside them. */
  from: string;
  to: string | null;
  /** Whether there may be more to read right now. */
  more: boolean;
  /** Whether reading must wait for an event whose key is the whole table. */
  waitsForKey: boolean;
  /** Whether that event is a truncate, which waits for all before it. */
  atTruncate: boolean;
  /** The database's time. */
  nowMs: number;
  backfilling: boolean;
  orderColumns: ColumnId[];
  /** The definition that this one stands in for, if any. */
  keptFor: Definition[];
}

/** The queries that read one handler's events and make its jobs. Each gives nothing if it is paused or redefined. */
export class Cursor {
  /** Longer than the usual limit after a failure, since opening a huge window can outlast any fixed one. */
  timeoutMs: number | undefined;
  readonly #sql: Sql;
  /** The order's columns for the last shape, which spares most pages a look at the catalog. */
  #known: { shape: string; orderColumns: ColumnId[]; until: number } | undefined;
  readonly #shapes: Shapes;
  readonly #handler: readonly [id: number, fingerprint: string];

  constructor({ sql, shapes, registration: { id, fingerprint } }: HandlerContext) {
    this.#sql = sql;
    this.#shapes = shapes;
    this.#handler = [id, fingerprint];
  }

  async read(maxEvents: number, aheadOf: string | null = null): Promise<Page | undefined> {
    const known = this.#known && performance.now() < this.#known.until ? this.#known : undefined;
    const rows = await this.#sql.rows<EventColumns>(
      "select * from rowcall.read($1, $2, $3, $4, $5, $6)",
      [...this.#handler, maxEvents, PAGE_BYTES, aheadOf, known?.shape],
      { ...this.#options("read"), rowMode: "array" },
    );
    const last = rows.pop();
    if (!last) return undefined;
    const [state] = restOf<[Omit<Page, "events" | "orderColumns"> & Partial<Page>]>(last);
    const events = readEvents(rows, this.#shapes);
    const { orderColumns } = state;
    if (!orderColumns) return { ...state, events, orderColumns: known?.orderColumns ?? [] };
    // A writer with an old snapshot goes on logging a shape with no key after the table has gained one.
    const shape = events.at(-1)?.shape;
    this.#known = shape?.primaryKey.length
      ? { shape: shape.json, orderColumns, until: performance.now() + KNOWN_MS }
      : undefined;
    return { ...state, events, orderColumns };
  }

  /** Moves past a page. Resolves to each job's events by its id, or to undefined if another worker was first. */
  async dispatch(
    page: Page,
    jobs: Item[][],
    rest: Item[],
    packing: Packing,
  ): Promise<Map<string, Item[]> | undefined> {
    const all = ([] as Item[]).concat(...jobs, rest);
    const made = await value<{ busy: Key[]; jobs: (string | null)[] } | null>(
      this.#sql,
      "select rowcall.dispatch($1, $2, $3, $4, $5, $6, $7, $8)",
      [
        ...this.#handler,
        page.from,
        page.to,
        bigintArray(all, ({ event }) => Number(event.id)),
        bigintArray(all, ({ key }) => key),
        jobs.map((job) => job.length),
        packing,
      ],
      this.#options("dispatch"),
    );
    if (!made) return undefined;
    const busy = new Set(made.busy);
    const byId = new Map<string, Item[]>();
    for (const [at, id] of made.jobs.entries()) {
      const items = (jobs[at] as Item[]).filter(({ key }) => busy.size === 0 || !busy.has(key));
      let index = 0;
      for (const item of items) item.index = ++index;
      if (id !== null) byId.set(id, items);
    }
    return byId;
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
