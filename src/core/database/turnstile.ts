const FIRST_WIDTH = 2;
/** While the first connections are still cold, every query is slow, and more connections would not help. */
const WARM_UP_MS = 2000;

/**
 * Lets a few tasks run at once, and one more each time that some have had to wait for a while.
 *
 * Rowcall's own queries come in bursts and take a fraction of a millisecond, while a new connection costs
 * Postgres tens of milliseconds before it is warm. So a burst queues for the connections that there are.
 */
export class Turnstile {
  #width = FIRST_WIDTH;
  #running = 0;
  readonly #waiting: { since: number; start(): void }[] = [];
  #timer: NodeJS.Timeout | undefined;

  readonly #madeAt = performance.now();

  get #patienceMs(): number {
    return performance.now() - this.#madeAt < WARM_UP_MS ? 50 : 15;
  }

  async run<Result>(task: () => Promise<Result>): Promise<Result> {
    if (this.#running < this.#width) {
      this.#running++;
    } else {
      this.#timer ??= setTimeout(this.#check, this.#patienceMs);
      await new Promise<void>((start) => this.#waiting.push({ since: performance.now(), start }));
    }
    try {
      return await task();
    } finally {
      const next = this.#waiting.shift();
      if (next) next.start();
      else this.#running--;
    }
  }

  readonly #check = (): void => {
    if (performance.now() - (this.#waiting[0]?.since ?? Infinity) >= this.#patienceMs) {
      this.#width++;
      this.#running++;
      this.#waiting.shift()?.start();
    }
    this.#timer = this.#waiting.length > 0 ? setTimeout(this.#check, this.#patienceMs) : undefined;
  };
}
