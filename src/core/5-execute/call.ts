import type { Logger } from "pino";
import { RowcallError } from "../common/errors.ts";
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

  /** Resolves when the handler does, and rejects when it throws or runs out of time. */
  async run(handler: ResolvedHandler, openDb: () => Queryable): Promise<void> {
    this.#openDb = openDb;
    let timer: NodeJS.Timeout | undefined;
    try {
      await new Promise((resolve, reject) => {
        timer = setTimeout(() => {
          const error = new RowcallError(
            "timeout",
            `The handler timed out after ${handler.timeoutMs} ms. Raise its timeoutMs if it needs longer.`,
          );
          this.ended = this.timedOut = true;
          reject(error);
          this.abort(error);
        }, handler.timeoutMs);
        Promise.resolve(handler.call(this.#events, new CallContext(this))).then(resolve, reject);
      });
    } finally {
      clearTimeout(timer);
      this.ended = true;
    }
  }
}
