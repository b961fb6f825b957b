import type { Logger } from "pino";
import { loggable } from "../common/logger.ts";
import { Alarm } from "../common/time.ts";
import type { Hooks } from "../handler/hooks.ts";

type Given<Name extends keyof Hooks> = Parameters<NonNullable<Hooks[Name]>>[0];

/** How long `around` may take to call `next`, and how long a worker that stops waits for hooks to end. */
const START_MS = 2000;
const FINISH_MS = 5000;
const REPEAT_WARNING_MS = 60_000;

/** Runs a worker's hooks so that no fault of theirs reaches an event. */
export class HookRunner {
  readonly hooks: Hooks;
  readonly #logger: Logger;
  readonly #warnedAt = new Map<string, number>();
  readonly #allEnded = new Alarm();
  #running = 0;

  constructor(hooks: Hooks, logger: Logger) {
    this.hooks = hooks;
    this.#logger = logger;
  }

  /** Calls `start` exactly once: within the hook if it asks, and else without it. `outcome` is that of the call. */
  around(call: Given<"around">, start: () => void, outcome: Promise<void>): void {
    let [started, thrown] = [false, undefined as unknown];
    outcome.catch((error) => {
      thrown = error;
    });
    const next = (): Promise<void> => {
      if (started) return outcome;
      started = true;
      clearTimeout(timer);
      start();
      return outcome;
    };
    const goWithout = (): void => {
      if (started) return;
      this.#warn('The "around" hook did not call next(), so the handler ran without it.');
      void next();
    };
    const timer = setTimeout(goWithout, START_MS);
    void this.#run(() => this.hooks.around?.(call, next))
      .catch((error) => {
        // It is right to pass the handler's own error on.
        if (!started || error !== thrown) this.#warn('The "around" hook threw.', error);
      })
      .then(goWithout);
  }

  onFailure(failure: Given<"onFailure">): void {
    this.#run(() => this.hooks.onFailure?.(failure)).catch((error) =>
      this.#warn('The "onFailure" hook threw.', error),
    );
  }

  /** Gives the hooks that are still running a moment to end. */
  async finish(): Promise<void> {
    const until = performance.now() + FINISH_MS;
    while (this.#running > 0 && performance.now() < until)
      await this.#allEnded.wait(until - performance.now());
    if (this.#running > 0) this.#warn(`Stopping with hooks that have not ended in ${FINISH_MS / 1000} s.`);
  }

  async #run(hook: () => unknown): Promise<void> {
    this.#running++;
    try {
      await hook();
    } finally {
      if (--this.#running === 0) this.#allEnded.ring();
    }
  }

  /** A broken hook is broken at every call, so each warning comes once a minute. */
  #warn(message: string, error?: unknown): void {
    if (performance.now() - (this.#warnedAt.get(message) ?? -Infinity) < REPEAT_WARNING_MS) return;
    this.#warnedAt.set(message, performance.now());
    this.#logger.warn(
      { code: "hook_failed", error: error === undefined ? undefined : loggable(error) },
      message,
    );
  }
}
