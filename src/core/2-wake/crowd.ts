const SHORTEST_WINDOW_MS = 100;
/** The fewest notifications in a window that can be a crowd. */
const FEWEST = 20;

/**
 * Tells when writers should stop notifying. Those that notify commit one at a time, so they begin to queue when
 * that takes up half of the time. How many commits that is depends on the disk.
 */
export class Crowd {
  present = false;
  readonly #commitMs: () => number;
  #heard = { since: 0, count: 0, senders: new Set<number>() };
  #polled = { since: 0, tip: 0 };

  /** `commitMs` gives a time that a durable commit stays within, or Infinity. */
  constructor(commitMs: () => number) {
    this.#commitMs = commitMs;
  }

  /** On a slow disk it is longer, since notifications cannot come faster than commits. */
  get #windowMs(): number {
    const commitMs = this.#commitMs();
    return Math.max(SHORTEST_WINDOW_MS, commitMs < Infinity ? 2 * FEWEST * commitMs : 0);
  }

  get #limit(): number {
    return Math.max(FEWEST, this.#windowMs / 2 / this.#commitMs());
  }

  /** Returns true if this notification makes a crowd. */
  heard(sender: number): boolean {
    const now = performance.now();
    if (now - this.#heard.since > this.#windowMs) this.#heard = { since: now, count: 0, senders: new Set() };
    const senders = this.#heard.senders.add(sender);
    if (++this.#heard.count < this.#limit || senders.size === 1 || this.present) return false;
    this.#polled.since = 0;
    this.present = true;
    return true;
  }

  /** `tip` is the last event's id, so it counts the writes that no longer notify. */
  polled(tip: number): void {
    const [now, before] = [performance.now(), this.#polled];
    const windows = (now - before.since) / this.#windowMs;
    if (windows < 2) return;
    if (before.since > 0 && (tip - before.tip) / windows < 0.75 * this.#limit) this.present = false;
    this.#polled = { since: now, tip };
  }
}
