import { codeOf } from "../common/errors.ts";
import { type Database, value } from "../database/database.ts";
import type { Finisher } from "./finisher.ts";

/** A failed attempt, as rowcall.settle takes it. With no delay, the event is dead. */
export interface Failure {
  index: number;
  attempt: number;
  message: string;
  code?: string;
  stack?: string;
  delay_ms?: number;
  holds_key: boolean;
}

/** Whether an error says that a job now belongs to another worker. */
export const isTakeover = (error: unknown): boolean => codeOf(error) === "RC001";

/** How a handler's ledgers reach the database. */
export interface Books {
  database: Database;
  finisher: Finisher;
  /** Repeats a write until it works, or until there is no point. */
  persist(write: () => Promise<void>): Promise<void>;
}

/** What has become of one job's events, and the saving of that. Indexes count from 1, as in SQL. */
export class Ledger {
  /** Every event up to this one is finished, has failed or is returned. */
  finished = 0;
  /** The events from this one on are handed back untried. */
  returnFrom: number;
  /** Whether any save may have made held events due. */
  eventsHeld = false;
  /** Set once the job cannot be saved any more. It will be run again from its last save. */
  lost = false;
  readonly #books: Books;
  readonly #jobId: string;
  #failures: Failure[] = [];
  #returned: number[] = [];
  readonly #skipped = new Set<number>();
  #writing: Promise<void> = Promise.resolve();

  constructor(books: Books, jobId: string, end: number) {
    this.#books = books;
    this.#jobId = jobId;
    this.returnFrom = end;
  }

  /** `followers` are the job's later events with the same key, which must now wait. */
  fail(failure: Failure, followers: readonly number[]): void {
    this.#failures.push(failure);
    this.#returned.push(...followers);
  }

  skip(index: number): void {
    this.#skipped.add(index);
  }

  /** Saves any failures, which must be done before progress is recorded past them. */
  saveFailures(): Promise<void> {
    return this.#failures.length > 0 ? this.settle() : this.#writing;
  }

  /** Saves how far the job has come, durably. */
  checkpoint(): Promise<void> {
    if (this.#failures.length > 0) return this.settle();
    const { finished } = this;
    return this.#write(() => this.#call("progress", finished + 1, finished));
  }

  /** The statement that completes these events within the handler's own transaction. */
  fence(first: number, last: number): string {
    return `select rowcall.progress(${this.#jobId}, ${first}, ${last})`;
  }

  suspect(index: number): Promise<void> {
    return this.#write(() => this.#call("suspect", index));
  }

  /** Saves everything and frees the keys that the job is done with. */
  settle(): Promise<void> {
    const { finished, returnFrom } = this;
    const failures = this.#failures.splice(0);
    const returned = this.#returned.splice(0);
    const skipped = [...this.#skipped];
    const allHandled = finished === returnFrom - 1 && failures.length + skipped.length === 0;
    return this.#write(async () => {
      const held = await (allHandled
        ? this.#books.finisher.finish(this.#jobId, finished)
        : this.#call(
            "settle",
            finished,
            failures.length > 0 ? JSON.stringify(failures) : null,
            returned,
            returnFrom,
            skipped,
          ));
      if (held === null) this.lost = true;
      else this.eventsHeld ||= held === true;
    });
  }

  /** Calls one of the SQL functions that take the job's id first. */
  #call(name: "progress" | "settle" | "suspect", ...values: unknown[]): Promise<unknown> {
    const places = values.map((_, at) => `$${at + 2}`).join(", ");
    return value(this.#books.database, `select rowcall.${name}($1, ${places})`, [this.#jobId, ...values], {
      name: `rowcall_${name}`,
      timeoutMs: 20_000,
    });
  }

  /** Writes go one after another, each repeated until it works. */
  #write(send: () => Promise<unknown>): Promise<void> {
    const write = async (): Promise<void> => {
      try {
        await send();
      } catch (error) {
        if (!isTakeover(error)) throw error;
        this.lost = true;
      }
    };
    this.#writing = this.#writing
      .then(() => (this.lost ? undefined : this.#books.persist(write)))
      .catch(() => {
        this.lost = true;
      });
    return this.#writing;
  }
}
