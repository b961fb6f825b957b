import type { Outages } from "./outages.ts";

/** One of Rowcall's own steps that has not yet worked. */
export interface Wait {
  since: number;
  error?: unknown;
}

/** What one handler's dispatcher and jobs tell the watchdog. */
export class Health {
  /** Set when an event is finished with, or the cursor passes some that are not wanted. The watchdog clears it. */
  moved = false;
  /** How many calls are waiting for their turn under the rate limit. */
  resting = 0;
  errors = 0;
  lastError: { at: number; error: unknown } | undefined;
  readonly #waits = new Set<Wait>();
  readonly #outages: Outages;

  constructor(outages: Outages) {
    this.#outages = outages;
  }

  get oldestWait(): Wait | undefined {
    return this.#waits.values().next().value;
  }

  begin(): Wait {
    const wait = { since: performance.now() };
    this.#waits.add(wait);
    return wait;
  }

  end(wait: Wait): void {
    this.#waits.delete(wait);
  }

  failed(error: unknown, wait?: Wait): void {
    this.errors++;
    this.lastError = { at: performance.now(), error };
    if (wait) wait.error = error;
  }

  /** Repeats a query as `Outages.persist` does, and is seen to. */
  async persist<Result>(query: () => Promise<Result>, isFinal: (error: unknown) => boolean): Promise<Result> {
    const wait = this.begin();
    try {
      return await this.#outages.persist(query, (error) => {
        if (isFinal(error)) return true;
        this.failed(error, wait);
        return false;
      });
    } finally {
      this.end(wait);
    }
  }
}
