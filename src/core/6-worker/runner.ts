import type { Logger } from "pino";
import { sizeOf } from "../1-capture/event.ts";
import type { Shapes } from "../1-capture/shape.ts";
import { Cursor } from "../3-dispatch/cursor.ts";
import { Dispatcher } from "../3-dispatch/dispatcher.ts";
import { Pace } from "../3-dispatch/pace.ts";
import { JobPool } from "../4-queue/pool.ts";
import { Finisher } from "../5-execute/finisher.ts";
import { Job, type JobEnvironment, type Observer } from "../5-execute/job.ts";
import { type JobContents, loadJob } from "../5-execute/load.ts";
import type { Database } from "../database/database.ts";
import type { ResolvedHandler } from "../handler/resolve.ts";
import type { Registration } from "../install/registry.ts";
import type { Lease } from "./lease.ts";
import type { Trouble } from "./trouble.ts";

/** What all of a worker's handlers share. */
export interface Shared {
  database: Database;
  shapes: Shapes;
  lease: Lease;
  trouble: Trouble;
  workerId: string;
  maxDepth: number;
  log: Logger;
  observe: ((handler: string) => Observer) | undefined;
}

/** No more is dispatched while a handler's running jobs hold this much row text. */
const MAX_BYTES_IN_FLIGHT = 16 * 1024 * 1024;

/** One handler in one worker: its dispatcher, its graphile-worker pool and its running jobs. */
export class Runner {
  readonly handler: ResolvedHandler;
  /** With this worker's fingerprint, which may not be the registered one. */
  readonly registration: Registration;
  readonly dispatcher: Dispatcher;
  readonly pool: JobPool;
  /** Undefined for a job that is still being loaded. */
  readonly jobs = new Map<string, Job | undefined>();
  readonly log: Logger;
  /** Whether another definition of it is in force, and that one's workers are gone. */
  abandoned = false;
  readonly #shared: Shared;
  readonly #env: JobEnvironment;
  #dispatched: Map<string, JobContents> | undefined;
  #bytes = 0;
  #active = false;
  #stopped = false;

  constructor(shared: Shared, handler: ResolvedHandler, registration: Registration) {
    const { database, shapes, lease, trouble, workerId, maxDepth } = shared;
    const pace = new Pace(handler.batchSize);
    this.handler = handler;
    this.registration = registration;
    this.log = shared.log.child({ handler: handler.name });
    this.#shared = shared;
    this.#env = {
      database,
      handler,
      handlerId: registration.id,
      table: registration.table,
      workerId,
      maxDepth,
      log: this.log,
      pace,
      observer: shared.observe?.(handler.name),
      persist: trouble.persist,
      finisher: new Finisher(database),
      hasIdleSlots: () => this.dispatcher.quiet && this.jobs.size * 2 <= handler.concurrency,
      onHandedBack: () => void this.dispatcher.wake({ held: true }),
    };
    this.pool = new JobPool({
      database,
      handlerId: registration.id,
      taskId: registration.taskId,
      concurrency: handler.concurrency,
      term: () => (this.#active ? lease.term : undefined),
      lapsedSince: (term) => lease.term !== term,
      run: (jobId) => this.#run(jobId),
      onError: trouble.report,
    });
    this.dispatcher = new Dispatcher({
      cursor: new Cursor(database, shapes, registration, handler.definition),
      handler,
      pace,
      freeSlots: () =>
        this.#active && lease.term !== undefined && this.#bytes < MAX_BYTES_IN_FLIGHT
          ? handler.concurrency - this.jobs.size
          : 0,
      startJobs: async (make, contents) => {
        this.#dispatched = contents;
        try {
          await this.pool.claimNew(make);
        } finally {
          this.#dispatched = undefined;
        }
      },
      recoverJobs: (count) => this.pool.claim(count),
      onError: trouble.report,
    });
  }

  /** False while the handler is paused, another definition of it is in force, or the worker is stopping. */
  get active(): boolean {
    return this.#active;
  }

  set active(active: boolean) {
    this.#active = active && !this.#stopped;
    if (!this.#active) for (const job of this.jobs.values()) job?.halt();
  }

  interrupt(): void {
    for (const job of this.jobs.values()) job?.interrupt();
  }

  /** Resolves when the running calls have ended and all else has been handed back. */
  async stop(): Promise<void> {
    this.#stopped = true;
    this.active = false;
    await this.dispatcher.stop();
    await this.pool.stop();
  }

  async #run(jobId: string): Promise<void> {
    const { database, shapes, lease, trouble } = this.#shared;
    const term = lease.term;
    let bytes = 0;
    let held = false;
    this.jobs.set(jobId, undefined);
    try {
      const contents =
        this.#dispatched?.get(jobId) ?? (await trouble.persist(() => loadJob(database, shapes, jobId)));
      for (const { event } of contents.items) bytes += sizeOf(event);
      this.#bytes += bytes;
      const job = new Job(this.#env, jobId, contents, () => term !== undefined && lease.term === term);
      this.jobs.set(jobId, job);
      if (!this.#active) job.halt();
      // Each job starts in a turn of its own, or those of a handler that never waits would all be timed as one.
      if (this.jobs.size > 1) await new Promise(setImmediate);
      held = await job.run();
    } catch (error) {
      // The job stays in the database, where the next heartbeat of any worker finds it.
      trouble.report(error);
    }
    this.#bytes -= bytes;
    this.jobs.delete(jobId);
    this.dispatcher.jobEnded(held);
  }
}
