/** A change that comes this soon after a reload may be the reloaded handlers' own doing. */
const SOON_MS = 2000;
const MAX_IN_A_ROW = 3;

/** Notices handlers that write a file which they import, and so would be reloaded and retried without end. */
export class LoopGuard {
  #reloadedAt = Number.NEGATIVE_INFINITY;
  #last = "";
  #inARow = 0;

  reloaded(): void {
    this.#reloadedAt = performance.now();
  }

  /** People and their editors save code that fast too, so that is never taken for a loop. */
  isLoop(paths: readonly string[]): boolean {
    const these = paths.toSorted().join("\n");
    const isEcho = these === this.#last && performance.now() - this.#reloadedAt < SOON_MS;
    this.#inARow = isEcho && paths.every((path) => path.endsWith(".json")) ? this.#inARow + 1 : 0;
    this.#last = these;
    return this.#inARow >= MAX_IN_A_ROW;
  }
}
