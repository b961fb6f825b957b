import pLimit from "p-limit";
import { sizeOf } from "../1-capture/event.ts";
import { Brake, type Probe } from "../3-dispatch/brake.ts";
import type { Company } from "../3-dispatch/cursor.ts";
import { Dispatcher } from "../3-dispatch/dispatcher.ts";
import { JobSize, PACKED_ALONE, PACKED_TO_WAIT, type Packing } from "../3-dispatch/job-size.ts";
import type { Dispatched } from "../3-dispatch/pack.ts";
import type { Delivery } from "../4-queue/graphile.ts";
import type { Queue } from "../4-queue/queue.ts";
import { within } from "../common/time.ts";
import type { HandlerContext } from "../context.ts";
import { claimJob } from "./claim.ts";
import type { HookRunner } from "./hooks.ts";
import { Job } from "./job.ts";

/** No more is started while a handler's running jobs have this much row text. */
const MAX_BYTES_IN_FLIGHT = 16 * 1024 * 1024;
const YIELD_TO_FETCH_MS = 20;

/** One handler in one worker. It has a slot for each job that its `concurrency` allows, and a dispatcher to fill them. */
export class Slots {
  readonly context: HandlerContext;
  readonly dispatcher: Dispatcher;
  readonly jobSize: JobSize;
  readonly brake: Brake;
  readonly hooks: HookRunner | undefined;
  /** Undefined for a job that is still being claimed. */
  readonly jobs = new Map<string, Job | undefined>();
  /** How many it has started so far. */
  started = 0;
  calledAt = 0;
  probing = false;
  readonly #queue: Queue;
  readonly #oneAtATime = pLimit(1);
  #bytes = 0;
  #open = false;

  /** `onBrake` is called when the brake goes on or off. */
  constructor(
    context: HandlerContext,
    { queue, company }: { queue: Queue; company: Company },
    hooks: HookRunner | undefined,
    onBrake: () => void,
  ) {
    this.context = context;
    this.#queue = queue;
    this.jobSize = new JobSize(context.handler.batchSize);
    this.hooks = hooks;
    this.brake = new Brake(context.handler, context.logger, () => {
      if (this.brake.on) for (const job of this.jobs.values()) job?.braked();
      this.dispatcher.wake("queue", "log");
      onBrake();
    });
    this.dispatcher = new Dispatcher(context, this, company);
  }

  /** False while the handler is paused or replaced, or the worker is stopping. Each job then ends after its current call. */
  get open(): boolean {
    return this.#open;
  }

  set open(open: boolean) {
    this.#open = open;
    if (!open) for (const job of this.jobs.values()) job?.halt();
  }

  get free(): number {
    const { handler, lease } = this.context;
    const usable = this.#open && lease.held && this.#queue.ready && this.#bytes < MAX_BYTES_IN_FLIGHT;
    return usable ? handler.concurrency - this.jobs.size : 0;
  }

  async fill(count: number, dispatched?: Dispatched, probe?: Probe): Promise<string[]> {
    const { registration, lease } = this.context;
    const started: string[] = [];
    // If the lease lapses while a job is on its way, another worker may have it by the time that it arrives.
    const leaseHolds = lease.since();
    const run = (job: Delivery): Promise<void> => {
      started.push(job.jobId);
      return this.#run(job, leaseHolds, dispatched, probe);
    };
    const request = { handlerId: registration.id, count: Math.min(count, this.free), run };
    if (request.count > 0) await this.#queue.take(request);
    return started;
  }

  /** Settling takes the handler's lock, so more than one at a time would only fill connections with waiting. */
  async settling(settle: (packing: Packing) => Promise<boolean>): Promise<void> {
    // Slots that the dispatcher is about to fill are no reason to split the events that this frees.
    const packing = (): Packing =>
      this.brake.on ? PACKED_TO_WAIT : this.jobSize.packing(this.dispatcher.quiet ? this.free + 1 : 1);
    // Other handlers' jobs that are on their way get the connections first.
    await within(YIELD_TO_FETCH_MS, this.#queue.answered());
    if (await this.#oneAtATime(() => settle(packing()))) this.dispatcher.wake("queue");
  }

  async #run(
    delivery: Delivery,
    leaseHolds: () => boolean,
    dispatched?: Dispatched,
    probe?: Probe,
  ): Promise<void> {
    const { jobId } = delivery;
    if (this.jobs.has(jobId)) throw new Error("this worker is still running this job");
    this.jobs.set(jobId, undefined);
    this.started++;
    if (probe) this.probing = true;
    let bytes = 0;
    try {
      const packing = this.brake.on ? PACKED_ALONE : this.jobSize.packing(this.context.handler.concurrency);
      const claim = await claimJob(this.context, delivery, packing, dispatched);
      // An alarm has just made jobs of the timers that were due.
      if (!claim) return void this.dispatcher.wake("queue");
      for (const { event } of claim.items) bytes += sizeOf(event);
      this.#bytes += bytes;
      const job = new Job(this, claim, leaseHolds, probe);
      this.jobs.set(jobId, job);
      if (!this.#open) job.halt();
      // Jobs start one to a tick, or those of a handler that never waits would all be timed as one.
      if (this.jobs.size > 1) await new Promise(setImmediate);
      await job.run();
    } finally {
      this.#bytes -= bytes;
      this.jobs.delete(jobId);
      if (probe) this.probing = false;
      this.dispatcher.jobEnded();
    }
  }
}
