import { runTaskList, type WorkerPool } from "graphile-worker";
import type pg from "pg";
import { MAX_TIMER_MS } from "../common/check.ts";
import { type Database, ignore } from "../database/database.ts";
import { JOB_SCHEMA, silent } from "./migrate.ts";

export interface JobPoolOptions {
  database: Database;
  handlerId: number;
  /** graphile-worker's id for the handler's task. */
  taskId: number;
  concurrency: number;
  /** A number that changes when the worker's lease lapses, or undefined while it may not claim jobs. */
  term(): number | undefined;
  lapsedSince(term: number): boolean;
  /** Runs a job to its end, and never rejects. */
  run(jobId: string): Promise<void>;
  onError(error: unknown): void;
}

/** Answers graphile-worker's query for a job, with one row or none. */
type Offer = (query: pg.QueryConfig) => unknown[] | Promise<unknown[]>;

/**
 * One handler's graphile-worker pool, which runs that handler's jobs and completes them.
 *
 * It reaches Postgres through a stand-in for pg.Pool, which changes four things. A job that this worker has
 * just made is handed over without a query. The pool does not listen, and looks for a job only when it is
 * told to, since the worker polls once for all handlers. It claims nothing without a valid lease. And it
 * never sees an error, on which it would shut down or sleep for minutes; what a failed claim or completion
 * leaves behind is put right by the heartbeat.
 */
export class JobPool {
  readonly #options: JobPoolOptions;
  readonly #pool: WorkerPool;
  readonly #claims = new Set<Promise<unknown>>();
  /** Answers for the slots that next ask for a job. */
  readonly #offers: Offer[] = [];

  constructor(options: JobPoolOptions) {
    this.#options = options;
    const client = { query: (query: pg.QueryConfig) => this.#query(query), release: ignore };
    // graphile-worker asks for its listening connection with a callback, which is left waiting.
    const standIn = { connect: (callback?: unknown) => (callback ? undefined : Promise.resolve(client)) };
    this.#pool = runTaskList(
      {
        schema: JOB_SCHEMA,
        concurrency: options.concurrency,
        noHandleSignals: true,
        logger: silent,
        pollInterval: MAX_TIMER_MS,
        minResetLockedInterval: 3_600_000,
        maxResetLockedInterval: 7_200_000,
        preset: { worker: { completeJobBatchDelay: 100 } },
      },
      { [`handler_${options.handlerId}`]: (_payload, { job }) => options.run(job.id) },
      standIn as unknown as pg.Pool,
    );
  }

  /** The name under which it locks jobs. */
  get id(): string {
    return this.#pool.id;
  }

  /** Has idle slots claim `count` jobs that another worker left. Resolves to whether each found one. */
  claim(count: number): Promise<boolean> {
    return this.#fillSlots(async () =>
      Array.from({ length: count }, (): Offer => (query) => this.#send(query)),
    );
  }

  /** Has `make` create jobs that this pool has claimed from the start, and resolves once they have slots. */
  async claimNew(make: (pool: string) => Promise<string[]>): Promise<void> {
    const job = { task_id: this.#options.taskId, job_queue_id: null, payload: {}, attempts: 1 };
    await this.#fillSlots(async () => (await make(this.id)).map((id) => () => [{ ...job, id }]));
  }

  /** Resolves when the claims now under way have come back, and their jobs have started. */
  async claimsBack(): Promise<void> {
    await Promise.all(this.#claims);
    await new Promise(setImmediate);
  }

  /** Resolves when the running jobs have ended. */
  async stop(): Promise<void> {
    await this.#pool.gracefulShutdown();
  }

  async #fillSlots(prepare: () => Promise<Offer[]>): Promise<boolean> {
    const term = this.#options.term();
    // If the lease lapses meanwhile, another worker may have the job by now.
    const leased = (): boolean => term !== undefined && !this.#options.lapsedSince(term);
    const fill = (offer: Offer): Promise<boolean> =>
      new Promise((resolve) => {
        this.#offers.push(async (query) => {
          const offered = leased() ? await offer(query) : [];
          const rows = leased() ? offered : [];
          resolve(rows.length > 0);
          return rows;
        });
      });
    const claim = prepare().then((offers) => {
      const filled = offers.map(fill);
      if (filled.length > 0) this.#pool.nudge(filled.length);
      return Promise.all(filled);
    });
    const settled = claim.catch(ignore);
    this.#claims.add(settled);
    const filled = await claim.finally(() => this.#claims.delete(settled));
    await new Promise(setImmediate);
    return filled.every(Boolean);
  }

  async #query(query: pg.QueryConfig): Promise<{ rows: unknown[] }> {
    // Each pool would look for locks that are hours old, but the heartbeat frees them in seconds.
    if (query.name?.startsWith("clear_stale_locks")) return { rows: [] };
    if (!query.name?.startsWith("get_job")) return { rows: await this.#send(query) };
    return { rows: (await this.#offers.shift()?.(query)) ?? [] };
  }

  async #send({ text, values, name }: pg.QueryConfig): Promise<unknown[]> {
    // Its only unnamed statements register its task and look up the task's id. Install has done the first,
    // and graphile-worker would never repeat the second if it failed.
    if (!name) return [{ id: this.#options.taskId, identifier: `handler_${this.#options.handlerId}` }];
    try {
      return await this.#options.database.rows(text, values, { name, timeoutMs: 20_000 });
    } catch (error) {
      this.#options.onError(error);
      return [];
    }
  }
}
