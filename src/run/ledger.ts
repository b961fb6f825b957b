import { type Database, value } from "../database/database.ts";
import { codeOf } from "../errors.ts";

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

/** What has become of one job's events, and the saving of that. Indexes count from 1, as in SQL. */
export class Ledger {
  /** Every event up to this one is finished, has failed or is returned. */
  finished = 0;
  /** The events from this one on are handed back untried. */
  returnFrom: number;
  /** Whether the handler has events held, as of the last save. */
  eventsHeld = false;
  /** Set once the job cannot be saved any more. It will be run again from its last save. */
  lost = false;
  readonly #database: Database;
  readonly #jobId: string;
  readonly #persist: (write: () => Promise<void>) => Promise<void>;
  #failures: Failure[] = [];
  #returned: number[] = [];
  readonly #skipped = new Set<number>();
  #writing: Promise<void> = Promise.resolve();

  /** `persist` repeats a write until it works, or until there is no point. */
  constructor(
    database: Database,
    jobId: string,
    end: number,
    persist: (write: () => Promise<void>) => Promise<void>,
  ) {
    this.#database = database;
    this.#jobId = jobId;
    this.returnFrom = end;
    this.#persist = persist;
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
    return this.#write("rowcall_progress", "select rowcall.progress($1, $2, $3)", [
      this.finished + 1,
      this.finished,
    ]);
  }

  /** The statement that completes these events within the handler's own transaction. */
  fence(first: number, last: number): string {
    return `select rowcall.progress(${this.#jobId}, ${first}, ${last})`;
  }

  suspect(index: number): Promise<void> {
    return this.#write("rowcall_suspect", "select rowcall.suspect($1, $2)", [index]);
  }

  /** Saves everything and frees the keys that the job is done with. */
  settle(): Promise<void> {
    const failures = this.#failures.splice(0);
    const values = [
      this.finished,
      failures.length > 0 ? JSON.stringify(failures) : null,
      this.#returned.splice(0),
      this.returnFrom,
      [...this.#skipped],
    ];
    return this.#write("rowcall_settle", "select rowcall.settle($1, $2, $3, $4, $5, $6)", values, (held) => {
      if (held === null) this.lost = true;
      else this.eventsHeld = held === true;
    });
  }

  #write(name: string, text: string, values: unknown[], onResult?: (result: unknown) => void): Promise<void> {
    const write = async (): Promise<void> => {
      try {
        const result = await value(this.#database, text, [this.#jobId, ...values], {
          name,
          timeoutMs: 20_000,
        });
        onResult?.(result);
      } catch (error) {
        if (!isTakeover(error)) throw error;
        this.lost = true;
      }
    };
    this.#writing = this.#writing
      .then(() => (this.lost ? undefined : this.#persist(write)))
      .catch(() => {
        this.lost = true;
      });
    return this.#writing;
  }
}
