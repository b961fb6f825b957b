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

  /** It also rings when `signal` aborts. */
  constructor(signal?: AbortSignal) {
    signal?.addEventListener("abort", () => this.ring());
  }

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
