import type { Logger } from "pino";
import { codeOf, messageOf } from "../common/errors.ts";
import { sleep } from "../common/time.ts";

const REPEAT_AFTER_MS = 30_000;
const STOP_PATIENCE_MS = 5000;

/** Rides out database errors in the worker's own queries, and reports an outage once, not once per query. */
export class Outages {
  lastError: { at: number; error: unknown } | undefined;
  readonly #logger: Logger;
  readonly #stopping: AbortSignal;
  #reportedAt: number | undefined;

  constructor(logger: Logger, stopping: AbortSignal) {
    this.#logger = logger;
    this.#stopping = stopping;
  }

  readonly report = (error: unknown): void => {
    const now = performance.now();
    this.lastError = { at: now, error };
    if (this.#reportedAt !== undefined && now - this.#reportedAt < REPEAT_AFTER_MS) return;
    this.#reportedAt = now;
    this.#logger.warn(
      { code: codeOf(error) },
      `A database query failed and will be tried again: ${messageOf(error)}`,
    );
  };

  /** A query has worked. */
  recovered(): void {
    if (this.#reportedAt === undefined || performance.now() - (this.lastError?.at ?? 0) < 2000) return;
    this.#reportedAt = undefined;
    this.#logger.info("The database is answering again.");
  }

  /** Repeats a query until it works, or its error `isFinal`. A worker that is stopping gives up after a few seconds. */
  readonly persist = async <Result>(
    query: () => Promise<Result>,
    isFinal?: (error: unknown) => boolean,
  ): Promise<Result> => {
    let giveUpAt = Infinity;
    for (let failures = 0; ; failures++) {
      try {
        return await query();
      } catch (error) {
        if (isFinal?.(error)) throw error;
        this.report(error);
        if (this.#stopping.aborted) giveUpAt = Math.min(giveUpAt, performance.now() + STOP_PATIENCE_MS);
        if (performance.now() > giveUpAt) throw error;
        await sleep(Math.min(20 * 2 ** failures, 1000));
      }
    }
  };
}
