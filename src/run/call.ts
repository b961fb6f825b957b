import type { Logger } from "pino";
import { RowcallError } from "../errors.ts";
import type { Context, Queryable, RowEvent } from "../handler/define.ts";
import type { ResolvedHandler } from "../handler/resolve.ts";

/** One call of a handler: its context and its time limit. The context's parts are made only if used. */
export class Call {
  /** Once true, the handler's `db` refuses further queries. */
  ended = false;
  timedOut = false;
  #controller: AbortController | undefined;

  get signal(): AbortSignal {
    this.#controller ??= new AbortController();
    return this.#controller.signal;
  }

  abort(reason: Error): void {
    this.#controller ??= new AbortController();
    this.#controller.abort(reason);
  }

  /** Resolves when the handler does, and rejects when it throws or runs out of time. */
  run(handler: ResolvedHandler, events: RowEvent[], parent: Logger, openDb: () => Queryable): Promise<void> {
    const call = this;
    let db: Queryable | undefined;
    let log: Logger | undefined;
    const context: Context = {
      get db() {
        db ??= openDb();
        return db;
      },
      get log() {
        log ??= parent.child({ event: events[0]?.id });
        return log;
      },
      get signal() {
        return call.signal;
      },
    };

    return new Promise((resolve, reject) => {
      const timer = setTimeout(() => {
        const error = new RowcallError(
          "timeout",
          `The handler timed out after ${handler.timeoutMs} ms. Raise its timeoutMs if it needs longer.`,
        );
        this.timedOut = true;
        fail(error);
        this.abort(error);
      }, handler.timeoutMs);
      const end = (): void => {
        this.ended = true;
        clearTimeout(timer);
      };
      const fail = (error: unknown): void => {
        end();
        reject(error);
      };
      try {
        Promise.resolve(handler.call(events, context)).then(() => {
          end();
          resolve();
        }, fail);
      } catch (error) {
        fail(error);
      }
    });
  }
}
