/**
 * The worker's own view of its right to run jobs. It is counted from when a heartbeat was sent, so it ends
 * before the lease that other workers see.
 */
export class Lease {
  readonly ms: number;
  readonly #onLapse: () => void;
  #until = 0;
  #lapses = 0;
  #timer: NodeJS.Timeout | undefined;

  constructor(ms: number, onLapse: () => void) {
    this.ms = ms;
    this.#onLapse = onLapse;
  }

  get held(): boolean {
    return performance.now() < this.#until;
  }

  /** Gives a function that tells whether the lease has held, without a break, since now. */
  since(): () => boolean {
    const lapses = this.#lapses;
    return () => this.held && this.#lapses === lapses;
  }

  renew(sentAt: number): void {
    if (!this.held) this.#lapse();
    this.#until = sentAt + this.ms * 0.9;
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
    this.#lapses++;
    this.#onLapse();
  }
}
