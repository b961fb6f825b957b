import type { Logger } from "pino";
import { ignore, RowcallError } from "../common/errors.ts";
import type { Context, Queryable, RowEvent } from "../handler/define.ts";
import type { ResolvedHandler } from "../handler/resolve.ts";

const lazy = (name: keyof Context): PropertyDescriptor => ({
  enumerable: true,
  get(this: CallContext) {
    return CallContext.callOf(this)[name];
  },
});
const [DB, LOG, SIGNAL] = [lazy("db"), lazy("log"), lazy("signal")];

/** What a handler is given. Its parts are made only if used, and are its own properties so that `{ ...ctx }` keeps them. */
class CallContext {
  readonly #call: Call;
  static readonly callOf = (context: CallContext): Call => context.#call;

  constructor(call: Call) {
    this.#call = call;
    Object.defineProperty(this, "db", DB);
    Object.defineProperty(this, "log", LOG);
    Object.defineProperty(this, "signal", SIGNAL);
  }
}

/** One call of a handler: its context and its time limit. */
export class Call {
  /** Once true, the handler's `db` refuses further queries. */
  ended = false;
  timedOut = false;
  readonly #events: RowEvent[];
  readonly #logger: Logger;
  #startedAt = Infinity;
  #fail: (error: unknown) => void = ignore;
  #openDb: (() => Queryable) | undefined;
  #db: Queryable | undefined;
  #log: Logger | undefined;
  #controller: AbortController | undefined;

  constructor(events: RowEvent[], logger: Logger) {
    this.#events = events;
    this.#logger = logger;
  }

  get db(): Queryable {
    this.#db ??= (this.#openDb as () => Queryable)();
    return this.#db;
  }

  get log(): Logger {
    this.#log ??= this.#logger.child({ event: this.#events[0]?.id });
    return this.#log;
  }

  get signal(): AbortSignal {
    this.#controller ??= new AbortController();
    return this.#controller.signal;
  }

  abort(reason: Error): void {
    this.#controller ??= new AbortController();
    this.#controller.abort(reason);
  }

  /** Resolves when the handler does, and rejects when it throws or is timed out. */
  run(handler: ResolvedHandler, openDb: () => Queryable): Promise<void> {
    this.#openDb = openDb;
    this.#startedAt = performance.now();
    return new Promise((resolve, reject) => {
      this.#fail = (error) => {
        this.ended = true;
        reject(error);
      };
      try {
        Promise.resolve(handler.call(this.#events, new CallContext(this) as object as Context)).then(() => {
          this.ended = true;
          resolve();
        }, this.#fail);
      } catch (error) {
        this.#fail(error);
      }
    });
  }

  /** Ends the call if it has run for longer than this. Its job asks now and then, so a call needs no timer. */
  timeOutAfter(ms: number): void {
    if (this.ended || performance.now() - this.#startedAt < ms) return;
    const error = new RowcallError(
      "timeout",
      `The handler timed out after ${ms} ms. Raise its timeoutMs if it needs longer.`,
    );
    this.timedOut = true;
    this.#fail(error);
    this.abort(error);
  }
}
