import { randomInt } from "node:crypto";
import { type EventColumns, type LoggedEvent, readEvents } from "../1-capture/event.ts";
import type { Shapes } from "../1-capture/shape.ts";
import type { Item } from "../5-execute/load.ts";
import { bigintArray } from "../database/binary.ts";
import { type Sql, value } from "../database/database.ts";
import type { Definition } from "../handler/resolve.ts";
import { unfilteredOps } from "./filter.ts";
import type { Key } from "./key.ts";
import type { Pace } from "./pace.ts";
import { PAGE_BYTES, type Page } from "./page.ts";

export const newJobId = (): string => String(randomInt(2 ** 48 - 1));

/** The queries that read one handler's events and make its jobs, which begin claimed by a `pool`. */
export class Cursor {
  /** Failed steps in a row. Each doubles the time limit, since opening a huge window can outlast any fixed one. */
  failures = 0;
  readonly #sql: Sql;
  readonly #shapes: Shapes;
  readonly #handler: readonly [id: number, fingerprint: string];
  readonly #shortCut: readonly [ops: string, ordering: string];

  constructor(
    sql: Sql,
    shapes: Shapes,
    registration: { id: number; fingerprint: string },
    definition: Definition,
  ) {
    this.#sql = sql;
    this.#shapes = shapes;
    this.#handler = [registration.id, registration.fingerprint];
    const initials = unfilteredOps(definition).map((op) => op[0]);
    this.#shortCut = [initials.join(""), JSON.stringify(definition.order)];
  }

  /** Undefined if the handler is paused or its definition has been replaced. */
  async read(maxEvents: number, aheadOf: string | null = null): Promise<Page | undefined> {
    const rows = await this.#sql.rows<EventColumns>(
      "select * from rowcall.read($1, $2, $3, $4, $5)",
      [...this.#handler, maxEvents, PAGE_BYTES, aheadOf],
      { name: "rowcall_read", rowMode: "array", timeoutMs: this.#timeoutMs },
    );
    return this.#toPage(rows);
  }

  /** Like `read`, but a lone event may come back as `taken`: it is in the job with this id already. */
  async take(maxEvents: number, jobId: string, pool: string): Promise<{ taken?: LoggedEvent; page?: Page }> {
    const rows = await this.#sql.rows<EventColumns>(
      "select * from rowcall.take($1, $2, $3, $4, $5, $6, $7, $8)",
      [...this.#handler, maxEvents, PAGE_BYTES, ...this.#shortCut, jobId, pool],
      { name: "rowcall_take", rowMode: "array", timeoutMs: this.#timeoutMs },
    );
    return rows.at(-1)?.[8] === null
      ? { taken: readEvents(rows, this.#shapes)[0] }
      : { page: this.#toPage(rows) };
  }

  /** Moves past a page. Resolves to the keys that were held instead, or null if another worker was first. */
  dispatch(page: Page, jobs: Map<string, Item[]>, toHold: Item[], pool: string): Promise<Key[] | null> {
    const packed = [...jobs.values()];
    const all = ([] as Item[]).concat(...packed, toHold);
    return value(
      this.#sql,
      "select rowcall.dispatch($1, $2, $3, $4, $5, $6, $7, $8, $9)",
      [
        ...this.#handler,
        page.from,
        page.to,
        bigintArray(all, ({ event }) => Number(event.id)),
        bigintArray(all, ({ key }) => key),
        [...jobs.keys()],
        packed.map((job) => job.length),
        pool,
      ],
      { name: "rowcall_dispatch", timeoutMs: this.#timeoutMs },
    );
  }

  /** Makes up to `count` jobs of held events that are due, and resolves to their ids. */
  promote(count: number, { minJobSize, maxJobSize }: Pace, pool: string): Promise<string[]> {
    return value(
      this.#sql,
      "select rowcall.promote($1, $2, $3, $4, $5, $6)",
      [...this.#handler, Array.from({ length: count }, newJobId), minJobSize, maxJobSize, pool],
      { name: "rowcall_promote", timeoutMs: this.#timeoutMs },
    );
  }

  async backfill(rows: number): Promise<void> {
    await this.#sql.rows("select rowcall.backfill_step($1, $2)", [this.#handler[0], rows], {
      timeoutMs: this.#timeoutMs,
    });
  }

  get #timeoutMs(): number {
    return 20_000 * 2 ** Math.min(this.failures, 6);
  }

  #toPage(rows: EventColumns[]): Page | undefined {
    const state = rows.pop()?.[8] as Omit<Page, "events"> | undefined;
    return state && { ...state, events: readEvents(rows, this.#shapes) };
  }
}
