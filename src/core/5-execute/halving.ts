import type { Item } from "../3-dispatch/pack.ts";
import { isPermanent, requestedDelay } from "../handler/outcomes.ts";

/** When this many events have failed alone and no part of their batch has worked, the fault is not in the rows. */
const ENOUGH_ALONE = 5;

/**
 * Decides how far one failing batch is halved. Its parts must run in order, so the first half is searched before the
 * second is tried, and the sign that every half fails is that its first events all fail alone.
 */
export class Halving {
  readonly #attempts: number;
  #failedAlone = 0;
  #worked = false;

  constructor(attempts: number) {
    this.#attempts = attempts;
  }

  succeeded(): void {
    this.#worked = true;
  }

  /** Whether all the events of a call that failed should take the failure, in place of being halved. */
  failsWhole(items: readonly Item[], error: unknown): boolean {
    if (items.length === 1) {
      this.#failedAlone++;
      return true;
    }
    // No event may come to its end for a neighbour's fault.
    if (isPermanent(error) || items.some(({ attempts }) => attempts + 1 >= this.#attempts)) return false;
    // A request to back off is meant for the whole batch.
    if (requestedDelay(error) !== undefined) return true;
    // Each retry searches twice as far, or a run of bad rows could fail the same good ones every time.
    const attempts = Math.min(...items.map(({ attempts }) => attempts));
    return !this.#worked && this.#failedAlone >= ENOUGH_ALONE * 2 ** attempts;
  }
}
