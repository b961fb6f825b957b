import { JOB_TARGET_MS, type Pace } from "../3-dispatch/pace.ts";
import type { Ledger } from "./ledger.ts";
import type { Item } from "./load.ts";

/** What a watch needs of its worker. */
export interface Surroundings {
  pace: Pace;
  /** Whether half of this worker's slots have nothing to do. */
  hasIdleSlots(): boolean;
  /** A job that is still running has handed events back. */
  onHandedBack(): void;
}

const WATCH_EVERY_MS = 50;
const WORTH_SHARING_MS = 100;

/** Hands back the rest of a job that is slow, so that one event does not hold up the keys packed with it. */
export class Watch {
  readonly #around: Surroundings;
  readonly #items: readonly Item[];
  readonly #ledger: Ledger;
  readonly #startedAt = performance.now();
  readonly #timer = setInterval(() => this.#check(), WATCH_EVERY_MS);
  #current: readonly Item[] = [];
  #since = 0;

  constructor(around: Surroundings, items: readonly Item[], ledger: Ledger) {
    this.#around = around;
    this.#items = items;
    this.#ledger = ledger;
  }

  /** These events are now being tried, as a batch or in halves of one. */
  trying(items: readonly Item[], since: number): void {
    this.#current = items;
    this.#since = since;
  }

  stop(): void {
    clearInterval(this.#timer);
  }

  #check(): void {
    const last = this.#current.at(-1);
    if (!last || last.index + 1 >= this.#ledger.returnFrom) return;
    const now = performance.now();
    const usualMs = this.#around.pace.msPerEvent * this.#current.length;
    const stuck = now - this.#since > Math.max(WATCH_EVERY_MS, 4 * usualMs);
    if (!stuck && now - this.#startedAt < 2 * JOB_TARGET_MS && !this.#worthSharing(last)) return;
    this.#ledger.returnFrom = last.index + 1;
    void this.#ledger.settle().then(this.#around.onHandedBack);
  }

  /** At the end of a backlog, slots fall idle while other jobs still have much to do. */
  #worthSharing(current: Item): boolean {
    if (!this.#around.hasIdleSlots()) return false;
    const left = this.#items.filter(({ index }) => index > current.index);
    const elsewhere = left.filter(({ key }) => key === null || key !== current.key).length;
    return elsewhere * this.#around.pace.msPerEvent > WORTH_SHARING_MS;
  }
}
