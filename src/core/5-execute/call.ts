import type { Logger } from "pino";
import { ignore, RowcallError } from "../common/errors.ts";
import type { Context, Queryable, RowEvent } from "../handler/define.ts";
import type { ResolvedHandler } from "../handler/resolve.ts";

/** What a handler is given. Its parts are made only if used, since most calls use few of them. */
class CallContext implements Context {
  declare db: Queryable;
  declare log: Logger;
  declare signal: AbortSignal;
  readonly #call: Call;

  // They are the object's own properties, so that `{ ...ctx }` keeps them.
  static readonly #db = {
    enumerable: true,
    get(this: CallContext) {
      return this.#call.db;
    },
  };
  static readonly #log = {
    enumerable: true,
    get(this: CallContext) {
      return this.#call.log;
    },
  };
  static readonly #signal = {
    enumerable: true,
    get(this: CallContext) {
      return this.#call.signal;
    },
  };

  constructor(call: Call) {
    this.#call = call;
    Object.defineProperty(this, "db", CallContext.#db);
    Object.defineProperty(this, "log", CallContext.#log);
    Object.defineProperty(this, "signal", CallContext.#signal);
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
        Promise.resolve(handler.call(this.#events, new CallContext(this))).then(() => {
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
