import type { Logger } from "pino";
import { ignore, RowcallError } from "../common/errors.ts";
import type { HandlerContext } from "../context.ts";
import type { Context, Queryable, RowEvent } from "../handler/define.ts";
import type { HookRunner } from "./hooks.ts";
import { Steps } from "./steps.ts";

const lazy = (name: keyof Context): PropertyDescriptor => ({
  enumerable: true,
  get(this: CallContext) {
    return CallContext.callOf(this)[name];
  },
});
const [DB, LOG, SIGNAL] = [lazy("db"), lazy("log"), lazy("signal")];
const [STEP, STOPPING] = [lazy("step"), lazy("stopping")];

/** What a handler is given. Its parts are made only if used, and are its own properties so that `{ ...ctx }` keeps them. */
class CallContext {
  readonly #call: Call;
  static readonly callOf = (context: CallContext): Call => context.#call;

  constructor(call: Call) {
    this.#call = call;
    Object.defineProperty(this, "db", DB);
    Object.defineProperty(this, "log", LOG);
    Object.defineProperty(this, "signal", SIGNAL);
    Object.defineProperty(this, "step", STEP);
    Object.defineProperty(this, "stopping", STOPPING);
  }
}

/** One call of a handler: its context and its time limit. */
export class Call {
  /** Once true, the handler's `db` refuses further queries. */
  ended = false;
  timedOut = false;
  /** Whether the handler has asked for `stopping`, and so may give up for it. */
  heedsStopping = false;
  /** Set if one of its queries was given up on. Resolves when that can no longer commit. */
  terminated: Promise<unknown> | undefined;
  readonly events: RowEvent[];
  readonly #context: HandlerContext;
  readonly #hooks: HookRunner | undefined;
  #startedAt = Infinity;
  #succeed: () => void = ignore;
  #fail: (error: unknown) => void = ignore;
  #openDb: (() => Queryable) | undefined;
  #db: Queryable | undefined;
  #log: Logger | undefined;
  #controller: AbortController | undefined;
  #steps: Steps | undefined;
  #onTimeout: Set<(error: Error) => void> | undefined;
  #stopping: { signal: AbortSignal; release(): void } | undefined;

  constructor(context: HandlerContext, events: RowEvent[], hooks: HookRunner | undefined) {
    this.#context = context;
    this.events = events;
    this.#hooks = hooks;
  }

  get db(): Queryable {
    this.#db ??= (this.#openDb as () => Queryable)();
    return this.#db;
  }

  get log(): Logger {
    this.#log ??= this.#context.logger.child({ event: this.events[0]?.id });
    return this.#log;
  }

  get signal(): AbortSignal {
    this.#controller ??= new AbortController();
    return this.#controller.signal;
  }

  get step(): Context["step"] {
    this.#steps ??= new Steps(this.#context, (this.events[0] as RowEvent).id, this);
    return this.#steps.run.bind(this.#steps) as Context["step"];
  }

  /** Not the worker's own signal, on which the listeners of every call would pile up. */
  get stopping(): AbortSignal {
    const { stopping } = this.#context;
    this.heedsStopping = true;
    if (stopping.aborted || this.ended) return this.#stopping?.signal ?? stopping;
    if (!this.#stopping) {
      const controller = new AbortController();
      const abort = (): void => controller.abort(stopping.reason);
      stopping.addEventListener("abort", abort);
      this.#stopping = {
        signal: controller.signal,
        release: () => stopping.removeEventListener("abort", abort),
      };
    }
    return this.#stopping.signal;
  }

  abort(reason: Error): void {
    this.#controller ??= new AbortController();
    this.#controller.abort(reason);
  }

  /** Resolves when the handler does, and rejects when it throws or is timed out, whatever a hook does around it. */
  run(openDb: () => Queryable): Promise<void> {
    const [{ handler }, hooks] = [this.#context, this.#hooks];
    const ctx = new CallContext(this) as object as Context;
    this.#openDb = openDb;
    const outcome = new Promise<void>((resolve, reject) => {
      this.#succeed = () => {
        this.#end();
        resolve();
      };
      this.#fail = (error) => {
        this.#end();
        reject(error);
      };
    });
    if (!hooks?.hooks.around || handler.builtIn.internal) this.#start(ctx);
    else
      hooks.around({ handler: handler.name, events: [...this.events], ctx }, () => this.#start(ctx), outcome);
    return outcome;
  }

  #start(ctx: Context): void {
    this.#startedAt = performance.now();
    try {
      // The lease may have been lost while a hook was waiting.
      this.#controller?.signal.throwIfAborted();
      Promise.resolve(this.#context.handler.call(this.events, ctx)).then(this.#succeed, this.#fail);
    } catch (error) {
      this.#fail(error);
    }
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
    for (const onTimeout of this.#onTimeout ?? []) onTimeout(error);
  }

  /** Settles as `work` does, or calls `stop` and rejects when the call is timed out. */
  async unlessTimedOut<Result>(work: Promise<Result>, stop: () => void): Promise<Result> {
    let onTimeout: (error: Error) => void = ignore;
    try {
      return await new Promise((resolve, reject) => {
        onTimeout = (error) => {
          stop();
          reject(error);
        };
        this.#onTimeout ??= new Set();
        this.#onTimeout.add(onTimeout);
        work.then(resolve, reject);
      });
    } finally {
      this.#onTimeout?.delete(onTimeout);
    }
  }

  #end(): void {
    this.ended = true;
    this.#stopping?.release();
  }
}
