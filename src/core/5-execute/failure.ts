import type { Item } from "../3-dispatch/pack.ts";
import { asciiOnly, describe } from "../common/logger.ts";
import { isPermanent, leastDelay, requestedDelay } from "../handler/outcomes.ts";
import { doubling, type ResolvedHandler } from "../handler/resolve.ts";

/** A failed attempt, as rowcall.settle takes it. With no delay, the event is dead. */
export interface Failure {
  index: number;
  attempt: number;
  message: string;
  code?: string;
  stack?: string;
  delay_ms?: number;
  holds_key: boolean;
}

const MAX_DELAY_MS = 365 * 24 * 3_600_000;

/** Postgres text holds neither NUL nor half of a surrogate pair. */
const storable = (text: string, length: number): string =>
  text.slice(0, length).toWellFormed().replaceAll("\0", "\\u0000");

/** The same for a database whose encoding lacks one of its characters. */
export const inAscii = (failure: Failure): Failure => ({
  ...failure,
  message: asciiOnly(failure.message.replaceAll("→", "->")),
  code: failure.code && asciiOnly(failure.code),
  stack: failure.stack && asciiOnly(failure.stack),
});

function backoffMs({ backoff }: ResolvedHandler, attempt: number): number {
  try {
    const delay = backoff(attempt);
    if (delay >= 0) return delay;
  } catch {
    // A broken backoff function must not cost the event its retry.
  }
  return doubling(1000)(attempt);
}

const delayMs = (handler: ResolvedHandler, attempt: number, error: unknown): number =>
  requestedDelay(error) ?? Math.max(leastDelay(error), backoffMs(handler, attempt));

/**
 * Decides whether and when to try an event again. One that was `interrupted` is not to blame, and does not run out
 * of attempts. Nor does a `probe`, unless its handler has only one and so must never be called twice.
 */
export function toFailure(
  handler: ResolvedHandler,
  item: Item,
  error: unknown,
  { interrupted, probe }: { interrupted: boolean; probe: boolean },
): Failure {
  const attempt = item.attempts + 1;
  const spared = interrupted || (probe && handler.attempts > 1);
  const dead = isPermanent(error) || (attempt >= handler.attempts && !spared);
  const delay = dead ? undefined : interrupted ? 0 : delayMs(handler, attempt, error);
  const { message, code, stack } = describe(error);
  return {
    index: item.index,
    attempt,
    message: storable(message, 4000),
    code: code && storable(code, 100),
    stack: stack && storable(stack, 8000),
    delay_ms: delay && Math.min(delay, MAX_DELAY_MS),
    holds_key: handler.holdsKey,
  };
}
