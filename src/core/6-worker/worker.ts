import { randomBytes } from "node:crypto";
import { once, setMaxListeners } from "node:events";
import type { Logger } from "pino";
import { Shapes } from "../1-capture/shape.ts";
import { Wakeups } from "../2-wake/wakeups.ts";
import { Queue } from "../4-queue/queue.ts";
import type { Observer } from "../5-execute/job.ts";
import type { CoreConfig } from "../common/config.ts";
import { RowcallError } from "../common/errors.ts";
import { sleep } from "../common/time.ts";
import { type Database, value } from "../database/database.ts";
import { Outages } from "../database/outages.ts";
import type { ResolvedHandler } from "../handler/resolve.ts";
import { installHandlers } from "../install/install.ts";
import type { Registration } from "../install/registry.ts";
import { Heartbeat } from "./heartbeat.ts";
import { findsNothingToDo } from "./idle.ts";
import { Lease } from "./lease.ts";
import { active, idsOf, type ServedHandler, type Shared, serve } from "./served-handler.ts";
import { Upkeep } from "./upkeep.ts";

export interface WorkerCoreOptions {
  database: Database;
  config: CoreConfig;
  logger: Logger;
  handlers: [ResolvedHandler, Registration][];
  /** Whether it may put its own definitions back when the workers that replaced them are gone. */
  install: boolean;
  observe?(handler: string): Observer;
}

/** Joins the stages of an event's way, and starts and stops them in order. */
export class WorkerCore {
  readonly served: readonly ServedHandler[];
  readonly shared: Shared;
  readonly upkeep: Upkeep;
  /** Settles when it has stopped. It rejects if it had to stop by itself. */
  readonly done: Promise<void>;
  readonly #options: WorkerCoreOptions;
  readonly #own: Database;
  readonly #heartbeat: Heartbeat;
  readonly #stopping = new AbortController();
  readonly #drained = new AbortController();
  readonly #loops: Promise<void>[] = [];
  #reinstalling: Promise<unknown> | undefined;
  #fatal: unknown;
  #polledAt = performance.now();
  #askedQueueAt = 0;

  constructor(options: WorkerCoreOptions) {
    const { database, config, logger, handlers, observe } = options;
    const workerId = randomBytes(8).toString("hex");
    const concurrency = new Map(handlers.map(([handler, { id }]) => [id, handler.concurrency]));
    this.#options = options;
    setMaxListeners(0, this.stopping);
    // graphile-worker keeps one of these for listening.
    this.#own = database.reserve(
      `worker ${workerId}`,
      1 + Math.min(Math.ceil(database.pool.options.max / 2), 4),
      20_000,
    );
    this.shared = {
      database,
      sql: this.#own,
      queue: new Queue(this.#own, concurrency, () => this.#heartbeat.hurry()),
      shapes: new Shapes(database.pool),
      lease: new Lease(config.leaseMs ?? 15_000, () => {
        logger.warn(
          "This worker's lease has lapsed, so others may take over its jobs. It will rejoin when it can.",
        );
        for (const { slots } of this.served) slots.interrupt();
      }),
      outages: new Outages(logger, this.stopping),
      workerId,
      maxDepth: config.maxDepth ?? 50,
      logger,
    };
    this.served = handlers.map(([handler, registration]) =>
      serve(this.shared, handler, registration, observe?.(handler.name)),
    );
    this.upkeep = new Upkeep(this.shared, config.retentionDays ?? 7);
    this.#heartbeat = new Heartbeat(this.shared, this.served, {
      onWork: () => {
        this.#askedQueueAt = 0;
        void this.#poll();
      },
      onAbandoned: (served) => this.#reinstall(served),
      onFatal: (error) => this.#fail(error),
    });
    this.done = once(this.stopping, "abort").then(() => this.#shutDown());
  }

  /** Aborts when the worker begins to stop. */
  get stopping(): AbortSignal {
    return this.#stopping.signal;
  }

  /** A handler that it cannot run until someone installs its definition again. */
  get stranded(): ResolvedHandler | undefined {
    return this.#options.install
      ? undefined
      : this.served.find(({ definition }) => definition === "abandoned")?.handler;
  }

  /** Why it is not delivering events, if it is not. */
  get problem(): string | undefined {
    const { lease } = this.shared;
    const now = performance.now();
    if (!lease.held) return "The worker has no lease.";
    if (this.stranded)
      return `No worker runs ${this.stranded.name} as it is installed. Run \`rowcall install\`.`;
    const stepStuck = active(this.served).some(
      ({ dispatcher }) => now - (dispatcher.stepSince ?? now) > lease.ms,
    );
    const pollStuck = now - this.#polledAt > lease.ms + (this.#options.config.pollMs ?? 1000);
    return stepStuck || pollStuck ? "Dispatch is stuck." : undefined;
  }

  /** Takes a lease and starts on what is due. Only if `live` does it go on to watch for new events. */
  async start(live: boolean): Promise<void> {
    const { database, config, logger } = this.#options;
    const wakeups = new Wakeups({
      database: this.#own,
      pool: database.pool,
      config,
      logger,
      workerId: this.shared.workerId,
      onWrite: (tableId) => {
        for (const { registration, dispatcher } of this.served)
          if (registration.tableId === tableId) dispatcher.wake("log");
      },
      onSignal: () => {
        this.#askedQueueAt = 0;
        this.#heartbeat.hurry();
      },
      poll: () => this.#poll(),
    });
    const [mayNotify] = await Promise.all([
      live && Wakeups.mayNotify(this.#own, config, logger),
      this.#heartbeat.beat(),
    ]);
    this.alongside(this.#heartbeat.run(this.#drained.signal));
    if (!live) return;
    this.alongside(wakeups.run(mayNotify, this.stopping));
    this.alongside(this.upkeep.run(Math.min(this.shared.lease.ms, 15_000), this.stopping));
  }

  /** Makes stopping wait for a loop, and stops the worker if that loop fails. */
  alongside(loop: Promise<void>): void {
    this.#loops.push(loop.catch((error) => this.#fail(error)));
  }

  stop(): Promise<void> {
    this.#stopping.abort();
    return this.done;
  }

  /** Resolves when a whole look at every handler finds nothing to do and nothing running, in any worker. */
  async idle(): Promise<void> {
    if (!this.stopping.aborted) await this.#heartbeat.beat().catch(this.shared.outages.report);
    for (let waitMs = 2; !this.stopping.aborted; waitMs = Math.min(waitMs * 2, 50)) {
      if ((await findsNothingToDo(this.shared, this.served)) && !this.stopping.aborted) return;
      await sleep(waitMs);
    }
    await this.done;
    throw new RowcallError("worker_stopped", "The worker was stopped before it became idle.");
  }

  async #poll(): Promise<string | undefined> {
    const { sql, outages } = this.shared;
    const polled = active(this.served);
    // Polls can be milliseconds apart, and little reaches the queue without this worker knowing.
    const asksQueue =
      performance.now() - this.#askedQueueAt > Math.min(this.#options.config.pollMs ?? 1000, 1000) / 2;
    if (asksQueue) this.#askedQueueAt = performance.now();
    try {
      const { unread, queued, tip } = await value<{ unread: number[]; queued: number[]; tip: string }>(
        sql,
        "select rowcall.poll($1)",
        [idsOf(polled)],
        { name: "rowcall_poll" },
      );
      for (const { registration, dispatcher } of polled) {
        if (unread.includes(registration.id)) dispatcher.wake("log");
        if (asksQueue && queued.includes(registration.id)) dispatcher.wake("queue");
        dispatcher.wake();
      }
      this.#polledAt = performance.now();
      return tip;
    } catch (error) {
      outages.report(error);
      return undefined;
    }
  }

  /** A deploy has been rolled back: this worker's definition is the only one that still has a worker. */
  #reinstall({ handler, logger }: ServedHandler): void {
    const { database, install } = this.#options;
    if (!install || this.#reinstalling || this.stopping.aborted) return;
    logger.info(
      "No worker is left for the definition that replaced this one, so this one is installed again.",
    );
    this.#reinstalling = installHandlers(database, [handler], { tables: {}, logger, signal: this.stopping })
      .then(() => this.#heartbeat.hurry(), this.shared.outages.report)
      .finally(() => {
        this.#reinstalling = undefined;
      });
  }

  #fail(error: unknown): void {
    this.#fatal ??= error;
    this.#stopping.abort();
  }

  async #shutDown(): Promise<void> {
    // The heartbeat goes on meanwhile, so that no one takes over a job that is still finishing.
    this.#heartbeat.stopping = true;
    for (const { slots } of this.served) slots.open = false;
    await Promise.all(this.served.map(({ dispatcher }) => dispatcher.stop()));
    await this.shared.queue.stop();
    this.#drained.abort();
    await Promise.all([...this.#loops, this.#reinstalling]);
    this.shared.lease.release();
    await this.#heartbeat.leave();
    await Promise.all([this.#own.close(), this.shared.database.close()]);
    if (this.#fatal) throw this.#fatal;
  }
}
