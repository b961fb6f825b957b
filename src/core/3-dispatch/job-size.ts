/** A job should take about this long. Longer would save little, and would share work out less evenly. */
export const JOB_TARGET_MS = 1000;
export const MAX_JOB_SIZE = 4000;
/** About what a job costs in round trips. Work that takes less than this is not worth splitting. */
const JOB_COST_MS = 10;

/** How to share events out among jobs. */
export interface Packing {
  /** How many jobs could start now. */
  slots: number;
  minSize: number;
  maxSize: number;
}

/** For events that will wait, as they do while the brake is on. Few large jobs cost the queue least. */
export const PACKED_TO_WAIT: Packing = { slots: 1, minSize: 1000, maxSize: 1000 };
/** For a probe, which gathers no other retries. */
export const PACKED_ALONE: Packing = { slots: 1, minSize: 1, maxSize: 1 };

/** Learns how fast a handler is, and from that how many events to pack into a job. */
export class JobSize {
  /** Until there is a measurement, every event gets its own job. */
  msPerEvent = JOB_TARGET_MS;
  #measured = false;
  readonly #batchSize: number;

  constructor(batchSize: number) {
    this.#batchSize = batchSize;
  }

  record(events: number, ms: number): void {
    if (events === 0) return;
    const sample = Math.min(ms / events, JOB_TARGET_MS);
    // Quick to believe that a handler is faster: a job that overruns hands its events back.
    const weight = !this.#measured ? 1 : sample < this.msPerEvent ? 0.5 : 0.1;
    this.msPerEvent += (sample - this.msPerEvent) * weight;
    this.#measured = true;
  }

  packing(slots: number): Packing {
    return { slots, minSize: this.#eventsIn(JOB_COST_MS), maxSize: this.#eventsIn(JOB_TARGET_MS) };
  }

  #eventsIn(ms: number): number {
    return Math.max(this.#batchSize, Math.min(MAX_JOB_SIZE, Math.floor(ms / this.msPerEvent)));
  }
}
