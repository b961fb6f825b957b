/**
 * The worker's own view of its right to run jobs. It is counted from when a heartbeat was sent, so it ends
 * before the lease that other workers see. Each lapse ends a term, and a job belongs to the term it began in.
 */
export class Lease {
  readonly #ms: number;
  readonly #onLapse: () => void;
  #until = 0;
  #term = 0;
  #timer: NodeJS.Timeout | undefined;

  constructor(ms: number, onLapse: () => void) {
    this.#ms = ms;
    this.#onLapse = onLapse;
  }

  /** Undefined while the lease is lapsed. */
  get term(): number | undefined {
    return performance.now() < this.#until ? this.#term : undefined;
  }

  renew(sentAt: number): void {
    if (this.term === undefined) this.#lapse();
    this.#until = sentAt + this.#ms * 0.9;
    clearTimeout(this.#timer);
    this.#timer = setTimeout(() => this.#lapse(), this.#until - performance.now()).unref();
  }

  release(): void {
    clearTimeout(this.#timer);
    this.#until = 0;
  }

  #lapse(): void {
    if (this.#until === 0) return;
    this.#until = 0;
    this.#term++;
    this.#onLapse();
  }
}
