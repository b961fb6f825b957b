/**
 * Limits the connections that handlers have between them. The last few go only to a handler that has none, so that slow
 * ones cannot keep another from running at all.
 */
export class ConnectionLimit {
  #free: number;
  readonly #reserve: number;
  readonly #held = new Map<string, number>();
  readonly #waiting: { owner: string; start(): void }[] = [];

  constructor(connections: number) {
    this.#free = connections;
    this.#reserve = Math.min(4, Math.floor(connections / 4));
  }

  get hasWaiters(): boolean {
    return this.#waiting.length > 0;
  }

  /** Waits for a turn, which must then be given to `release`. */
  async acquire(owner: string): Promise<void> {
    if (!this.#take(owner)) await new Promise<void>((start) => this.#waiting.push({ owner, start }));
  }

  release(owner: string): void {
    this.#free++;
    this.#held.set(owner, (this.#held.get(owner) ?? 1) - 1);
    const next = this.#waiting.findIndex((waiter) => this.#take(waiter.owner));
    if (next >= 0) this.#waiting.splice(next, 1)[0]?.start();
  }

  #take(owner: string): boolean {
    const held = this.#held.get(owner) ?? 0;
    if (this.#free <= (held > 0 ? this.#reserve : 0)) return false;
    this.#free--;
    this.#held.set(owner, held + 1);
    return true;
  }
}
