/** A job should take about this long. Longer would save little, and would share work out less evenly. */
export const JOB_TARGET_MS = 1000;
const MAX_JOB_SIZE = 2000;
/** About what a job costs in round trips. Work that takes less than this is not worth splitting. */
const JOB_COST_MS = 5;

/** How to share events out among jobs. */
export interface Packing {
  /** How many jobs could start now. */
  slots: number;
  minSize: number;
  maxSize: number;
}

/** Learns how fast a handler is, and from that how many events to pack into a job. */
export class JobSize {
  /** Until there is a measurement, every event gets its own job. */
  msPerEvent = JOB_TARGET_MS;
  /** Without the time given to other jobs, which more jobs would only add to. */
  #ownMsPerEvent = JOB_TARGET_MS;
  #measured = false;
  readonly #batchSize: number;

  constructor(batchSize: number) {
    this.#batchSize = batchSize;
  }

  /** `yieldedMs` is the part of `ms` in which the job stood aside for other work. */
  record(events: number, ms: number, yieldedMs: number): void {
    if (events === 0) return;
    this.msPerEvent = this.#blend(this.msPerEvent, ms / events);
    this.#ownMsPerEvent = this.#blend(this.#ownMsPerEvent, (ms - yieldedMs) / events);
    this.#measured = true;
  }

  packing(slots: number): Packing {
    const maxSize = this.#bounded(JOB_TARGET_MS / this.msPerEvent);
    return { slots, maxSize, minSize: Math.min(maxSize, this.#bounded(JOB_COST_MS / this.#ownMsPerEvent)) };
  }

  #blend(estimate: number, sample: number): number {
    // Quick to believe that a handler is faster: a job that overruns hands its events back.
    const weight = !this.#measured ? 1 : sample < estimate ? 0.5 : 0.1;
    return estimate + (Math.min(sample, JOB_TARGET_MS) - estimate) * weight;
  }

  #bounded(events: number): number {
    return Math.max(this.#batchSize, Math.min(MAX_JOB_SIZE, Math.floor(events)));
  }
}
