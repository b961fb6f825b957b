import type { HandlerContext } from "../context.ts";
import { Connection } from "./connection.ts";

/** A chain starts after this many uses that each followed the one before at once, since a wrong guess costs a round trip. */
const STREAK = 3;
/** After this long it gives way to whoever waits for a connection, as behind a pooler anyone may. */
const CHAIN_MS = 25;

/**
 * Gives one job its connections. While its transactions follow each other at once, as in a backlog, it
 * keeps one, and the message that ends each also begins the next. That saves a round trip.
 *
 * "At once" is before Node turns to any timer or socket. So no connection is kept while a handler waits for
 * something else, and a transaction's now() is no earlier than what the handler last waited for.
 */
export class Chain {
  /** When a connection was last given back, which shows that the event loop had a turn. */
  endedAt = 0;
  readonly #context: HandlerContext;
  #streak = 0;
  #justEnded = false;
  #kept: Connection | undefined;
  #closing: Promise<unknown> | undefined;

  constructor(context: HandlerContext) {
    this.#context = context;
  }

  get isGoing(): boolean {
    return this.#streak >= STREAK;
  }

  take(cause: string): Connection | Promise<Connection> {
    if (this.#kept && this.#kept.cause !== cause) this.#break();
    const kept = this.#kept;
    this.#streak = this.#justEnded ? this.#streak + 1 : 0;
    this.#justEnded = false;
    this.#kept = undefined;
    return kept ?? Connection.open(this.#context, cause);
  }

  /** Whether this connection should be opened again as it ends. The application's pool may set one up at each loan. */
  goesOn({ borrowedAt }: Connection): boolean {
    const { database } = this.#context;
    const wanted = !database.direct || database.forHandlers.hasWaiters || database.pool.waitingCount > 0;
    return this.isGoing && database.owned && !(wanted && performance.now() - borrowedAt > CHAIN_MS);
  }

  giveBack(connection: Connection): void {
    this.#break();
    if (connection.reopened) this.#kept = connection;
    else connection.release();
    this.#justEnded = true;
    this.endedAt = performance.now();
    // From within a promise's callback, this runs once no such callback is left.
    process.nextTick(this.#break);
  }

  /** Resolves when its connections are back in the pool. */
  async close(): Promise<void> {
    this.#break();
    await this.#closing;
  }

  readonly #break = (): void => {
    const unused = this.#kept;
    this.#justEnded = false;
    this.#kept = undefined;
    if (unused) this.#closing = Promise.all([this.#closing, unused.rollBack().then(() => unused.release())]);
  };
}
