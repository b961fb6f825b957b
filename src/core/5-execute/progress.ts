import type { Brake } from "../3-dispatch/brake.ts";
import type { JobSize, Packing } from "../3-dispatch/job-size.ts";
import { codeOf } from "../common/errors.ts";
import type { HandlerContext } from "../context.ts";
import { callSql } from "../database/database.ts";
import { type Claim, isTakeover } from "./claim.ts";
import { type Failure, inAscii } from "./failure.ts";
import type { HookRunner } from "./hooks.ts";

const UNTRANSLATABLE = "22P05";

/** The slots among which a job runs. */
export interface JobHome {
  context: HandlerContext;
  jobSize: JobSize;
  brake: Brake;
  hooks: HookRunner | undefined;
  readonly free: number;
  /** When any of their jobs last went on to an event. */
  calledAt: number;
  /** Calls `settle` when it may. That resolves to whether it may have made jobs. */
  settling(settle: (packing: Packing) => Promise<boolean>): Promise<void>;
}

/** An event that is kept for another definition. See rowcall.settle. */
type Aside = { index: number; set_aside: true };

/** What has become of one job's events, and the saving of that. Indexes count from 1, as in SQL. */
export class Progress {
  /** Every event up to this one is finished, has failed or is returned. */
  finished: number;
  /** The events from this one on are handed back untried. */
  returnFrom: number;
  /** Set once the job is gone, or cannot be saved any more. Then `error` says why not. */
  lost = false;
  error: unknown;
  readonly #home: JobHome;
  readonly #claim: Claim;
  readonly #failures: (Failure | Aside)[] = [];
  readonly #reports: (() => Promise<void>)[] = [];
  readonly #returned: number[] = [];
  readonly #skipped = new Set<number>();
  #writing: Promise<void> = Promise.resolve();

  constructor(home: JobHome, claim: Claim) {
    this.#home = home;
    this.#claim = claim;
    const last = claim.items.at(-1)?.index;
    // With no items, all its events were finished and only the settling was left.
    this.finished = last === undefined ? 65_535 : 0;
    this.returnFrom = (last ?? 65_535) + 1;
  }

  /** `followers` are the job's later events with the same key, which must now wait. `report` runs after the saving. */
  fail(failure: Failure | Aside, followers: readonly number[], report?: () => Promise<void>): void {
    if (report) this.#reports.push(report);
    this.#failures.push(failure);
    this.#returned.push(...followers);
  }

  skip(index: number): void {
    this.#skipped.add(index);
  }

  handBackFrom(index: number): void {
    this.returnFrom = Math.min(this.returnFrom, index);
  }

  /** Saves any failures, which must be done before progress is recorded past them. */
  saveFailures(): Promise<void> {
    return this.#failures.length > 0 ? this.settle() : this.#writing;
  }

  /** Saves how far the job has come, durably. */
  checkpoint(): Promise<void> {
    if (this.#failures.length > 0) return this.settle();
    const { finished } = this;
    return this.#write(() => this.#call("progress", finished + 1, finished, this.#claim.claim));
  }

  /** The statement that completes these events within the handler's own transaction. */
  completion(first: number, last: number): string {
    return `call rowcall.complete(${this.#claim.jobId}, ${first}, ${last}, ${this.#claim.claim})`;
  }

  noteStart(index: number): Promise<void> {
    return this.#write(() => this.#call("note_start", index, this.#claim.claim));
  }

  /** Saves everything and frees the keys that the job is done with. */
  settle(): Promise<void> {
    const [failures, { finished }] = [this.#failures.splice(0), this];
    const rest = [this.#returned.splice(0), this.returnFrom, [...this.#skipped], this.#claim.claim];
    const settle = async (packing: Packing): Promise<boolean> => {
      const send = (list: unknown[]): Promise<unknown> =>
        this.#call("settle", finished, list.length > 0 ? JSON.stringify(list) : null, ...rest, packing);
      const madeJobs = await send(failures).catch((error) => {
        if (codeOf(error) !== UNTRANSLATABLE) throw error;
        return send(failures.map((failure) => ("message" in failure ? inAscii(failure) : failure)));
      });
      this.lost = madeJobs === null;
      return madeJobs !== false;
    };
    void this.#write(() => this.#home.settling(settle));
    for (const report of this.#reports.splice(0)) this.#writing = this.#writing.then(report);
    return this.#writing;
  }

  /** Calls one of the SQL functions that take the job's id first. */
  #call(name: "progress" | "settle" | "note_start", ...values: unknown[]): Promise<unknown> {
    return callSql(this.#home.context.sql, name, [this.#claim.jobId, ...values]);
  }

  /** Writes go one after another, each repeated until it works. */
  #write(send: () => Promise<unknown>): Promise<void> {
    this.#writing = this.#writing.then(async () => {
      if (this.lost) return;
      await this.#home.context.health.persist(send, isTakeover).catch((error) => {
        this.lost = true;
        this.error = error;
      });
    });
    return this.#writing;
  }
}
