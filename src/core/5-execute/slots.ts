import pLimit from "p-limit";
import { sizeOf } from "../1-capture/event.ts";
import type { Shapes } from "../1-capture/shape.ts";
import type { Packing } from "../3-dispatch/job-size.ts";
import type { Dispatched } from "../3-dispatch/pack.ts";
import type { Delivery } from "../4-queue/graphile.ts";
import type { Queue } from "../4-queue/queue.ts";
import { claimJob, isTakeover } from "./claim.ts";
import { Job, type JobEnvironment } from "./job.ts";

export interface SlotsOptions extends Omit<JobEnvironment, "oneAtATime" | "packing"> {
  queue: Queue;
  shapes: Shapes;
  lease: { readonly held: boolean; since(): () => boolean };
  isQuiet(): boolean;
  onJobEnded(): void;
}

/** No more is started while a handler's running jobs have this much row text. */
const MAX_BYTES_IN_FLIGHT = 16 * 1024 * 1024;

/** One handler's running jobs in one worker. It has a slot for each call that its `concurrency` allows. */
export class Slots {
  /** Undefined for a job that is still being claimed. */
  readonly jobs = new Map<string, Job | undefined>();
  /** How many it has started so far. */
  started = 0;
  readonly #env: SlotsOptions & JobEnvironment;
  #bytes = 0;
  #open = false;

  constructor(options: SlotsOptions) {
    // Slots that the dispatcher is about to fill are no reason to split a job's followers. Its own is about to be free.
    const packing = (): Packing => options.jobSize.packing(options.isQuiet() ? this.free + 1 : 1);
    this.#env = { ...options, oneAtATime: pLimit(1), packing };
  }

  /** While they are closed no job starts, and each running one ends after its current call. */
  get open(): boolean {
    return this.#open;
  }

  set open(open: boolean) {
    this.#open = open;
    if (!open) for (const job of this.jobs.values()) job?.halt();
  }

  get free(): number {
    const { handler, lease, queue } = this.#env;
    const usable = this.#open && lease.held && queue.ready && this.#bytes < MAX_BYTES_IN_FLIGHT;
    return usable ? handler.concurrency - this.jobs.size : 0;
  }

  /** Starts up to `count` jobs from the queue, and resolves to their ids. `dispatched` saves loading their events. */
  async fill(count: number, dispatched?: Dispatched): Promise<string[]> {
    const { queue, handlerId, lease } = this.#env;
    const started: string[] = [];
    // If the lease lapses while a job is on its way, another worker may have it by the time that it arrives.
    const leaseHolds = lease.since();
    const run = (delivery: Delivery): Promise<void> => {
      started.push(delivery.jobId);
      return this.#run(delivery, delivery.firstRun ? dispatched : undefined, leaseHolds);
    };
    if (count > 0 && this.free > 0) await queue.take({ handlerId, count: Math.min(count, this.free), run });
    return started;
  }

  interrupt(): void {
    for (const job of this.jobs.values()) job?.interrupt();
  }

  async #run(
    delivery: Delivery,
    dispatched: Dispatched | undefined,
    leaseHolds: () => boolean,
  ): Promise<void> {
    const { sql, shapes, outages, onJobEnded } = this.#env;
    const { jobId } = delivery;
    if (this.jobs.has(jobId)) throw new Error("this worker is still running this job");
    this.jobs.set(jobId, undefined);
    this.started++;
    let bytes = 0;
    try {
      const items = dispatched?.jobs.get(jobId);
      const claim =
        dispatched && items
          ? { jobId, claim: 0, crashes: 0, items, keysRepeat: dispatched.keysRepeat }
          : await outages.persist(() => claimJob(sql, shapes, delivery), isTakeover);
      if (!claim) return;
      for (const { event } of claim.items) bytes += sizeOf(event);
      this.#bytes += bytes;
      const job = new Job(this.#env, claim, leaseHolds);
      this.jobs.set(jobId, job);
      if (!this.#open) job.halt();
      // Jobs start one to a tick, or those of a handler that never waits would all be timed as one.
      if (this.jobs.size > 1) await new Promise(setImmediate);
      await job.run();
    } finally {
      this.#bytes -= bytes;
      this.jobs.delete(jobId);
      onJobEnded();
    }
  }
}
