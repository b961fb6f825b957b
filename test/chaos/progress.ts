import { setTimeout } from "node:timers/promises";
import { PATIENCE_MS } from "./wait.ts";

/** Writers wait while the slowest handler is this far behind, so that faults meet both backlogs and live events. */
const MAX_BEHIND = 20_000;
/** With no backlog, a writer that is ahead of the faults still writes this often, so that slow ones meet work. */
const TRICKLE_MS = 2000;
const BURST = 1000;

/** How far the run has got. It keeps writers and faults in step, so that both last the whole run. */
export class Progress {
  written = 0;
  pending = 0;
  faults = 0;
  faultsOver = false;
  /** Whether the handlers have done all that they will. */
  finished = false;
  #target;
  #query;
  #signal;
  #burstTo = 0;
  #movedAt = Date.now();

  constructor(target, query, signal) {
    this.#target = target;
    this.#query = query;
    this.#signal = signal;
  }

  async countWritten() {
    const [{ written }] = await this.#query("select coalesce(sum(version), 0)::int as written from counter");
    if (written > this.written) this.#movedAt = Date.now();
    this.written = written;
  }

  /** This is apart from `countWritten` because a long lock may hold it up. */
  async countPending() {
    const [{ pending }] = await this.#query(
      "select max(pending + scheduled)::int as pending from rowcall.status",
    );
    if (pending < this.pending) this.#movedAt = Date.now();
    this.pending = pending;
    return pending;
  }

  checkMoving() {
    if (!this.finished && Date.now() - this.#movedAt > PATIENCE_MS)
      throw new Error(`Nothing has moved for two minutes, with ${this.pending} pending.`);
  }

  get writingOver() {
    return this.#signal.aborted || (this.faultsOver && this.written >= this.#target.events);
  }

  /** Waits for a writer's next turn, and resolves to false if the writing is over. */
  async mayWrite() {
    const { events, faults } = this.#target;
    const dueAt = Date.now() + TRICKLE_MS;
    for (;;) {
      await setTimeout(20);
      if (this.writingOver) return false;
      const quota = this.faults >= faults ? events : (events * (this.faults + 1)) / faults;
      if (this.written < this.#burstTo) return true;
      if (this.pending <= MAX_BEHIND && this.written < quota) return true;
      if (this.pending <= BURST && Date.now() >= dueAt) return true;
    }
  }

  /** The same for a writer of single rows, which keeps its pace through any backlog so that every deploy meets writes. */
  async mayWriteSteadily() {
    await setTimeout(50);
    return !this.writingOver;
  }

  /** Waits until enough has been written for one more fault. */
  nextFault() {
    const { events, faults } = this.#target;
    return this.#reach((events * (this.faults + 0.5)) / faults);
  }

  /** Has more written at once, for a fault that does nothing unless it meets writes. */
  async burst() {
    await this.countWritten();
    this.#burstTo = this.written + BURST;
    await this.#reach(this.#burstTo);
  }

  async #reach(written) {
    while (this.written < written) await setTimeout(50, undefined, { signal: this.#signal });
  }
}
