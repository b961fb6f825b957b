import { setTimeout } from "node:timers/promises";

/** Waits, but no longer than until `signal` aborts. */
export async function sleep(ms: number, signal?: AbortSignal): Promise<void> {
  await setTimeout(ms, undefined, { signal }).catch(() => {});
}

/** Resolves to undefined if `work` fails or is late. */
export function within<Result>(ms: number, work: Promise<Result>): Promise<Result | undefined> {
  return new Promise((resolve) => {
    const timer = globalThis.setTimeout(() => resolve(undefined), ms);
    work.then(resolve, () => resolve(undefined)).finally(() => clearTimeout(timer));
  });
}

/** A wait that can be cut short. A ring while no one waits cuts the next wait short. */
export class Alarm {
  #rung = false;
  #wake: (() => void) | undefined;

  ring(): void {
    this.#rung = true;
    this.#wake?.();
  }

  async wait(ms: number): Promise<void> {
    if (!this.#rung) {
      await new Promise<void>((resolve) => {
        const timer = globalThis.setTimeout(resolve, ms);
        this.#wake = () => {
          clearTimeout(timer);
          resolve();
        };
      });
    }
    this.#rung = false;
    this.#wake = undefined;
  }
}

/** A time limit that is cheap to set and clear over and over: its one timer checks the time when it fires. */
export class Deadline {
  #at = 0;
  #onExpiry: (() => void) | undefined;
  #timer: NodeJS.Timeout | undefined;

  /** `ms` must be no less than it was the time before. */
  set(ms: number, onExpiry: () => void): void {
    this.#at = performance.now() + ms;
    this.#onExpiry = onExpiry;
    this.#timer ??= globalThis.setTimeout(this.#check, ms);
  }

  clear(): void {
    this.#onExpiry = undefined;
  }

  dispose(): void {
    clearTimeout(this.#timer);
  }

  readonly #check = (): void => {
    const leftMs = this.#at - performance.now();
    this.#timer = this.#onExpiry && leftMs > 0 ? globalThis.setTimeout(this.#check, leftMs) : undefined;
    if (!this.#timer) this.#onExpiry?.();
  };
}
