import { shareAcrossCopies } from "../common/errors.ts";

// Registered symbols, so that these work even when a handler imports another copy of the package.
const PERMANENT = Symbol.for("rowcall.permanent");
const RETRY_AFTER = Symbol.for("rowcall.retryAfter");
const LEAST_DELAY = Symbol.for("rowcall.leastDelay");

/** Throw it from a handler to make the event a dead letter at once. */
export class PermanentError extends Error {
  override readonly name: string = "PermanentError";

  constructor(message: string, options?: ErrorOptions) {
    super(message, options);
    Object.defineProperty(this, PERMANENT, { value: true });
  }
}
shareAcrossCopies(PermanentError, "PermanentError");

/** Throw it from a handler to choose the delay before the next attempt. It still uses up an attempt. */
export class RetryAfterError extends Error {
  override readonly name: string = "RetryAfterError";

  constructor(delayMs: number, message = `retry asked for after ${delayMs} ms`, options?: ErrorOptions) {
    super(message, options);
    if (!Number.isFinite(delayMs))
      throw new TypeError("RetryAfterError takes a delay in milliseconds first.");
    Object.defineProperty(this, RETRY_AFTER, { value: Math.max(0, delayMs) });
  }
}
shareAcrossCopies(RetryAfterError, "RetryAfterError");

/** Marks an error so that its retry waits for the longer of `delayMs` and the handler's back-off. */
export const withLeastDelay = (error: Error, delayMs: number): Error =>
  Object.defineProperty(error, LEAST_DELAY, { value: delayMs });

type Marked = { [PERMANENT]?: true; [RETRY_AFTER]?: number; [LEAST_DELAY]?: number } | null | undefined;

export const isPermanent = (error: unknown): boolean => (error as Marked)?.[PERMANENT] === true;
export const requestedDelay = (error: unknown): number | undefined => (error as Marked)?.[RETRY_AFTER];
export const leastDelay = (error: unknown): number => (error as Marked)?.[LEAST_DELAY] ?? 0;
