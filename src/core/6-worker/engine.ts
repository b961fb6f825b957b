import { randomBytes } from "node:crypto";
import { setMaxListeners } from "node:events";
import type { Logger } from "pino";
import type { Config } from "../../project/config.ts";
import { Shapes } from "../1-capture/shape.ts";
import { Wakeups } from "../2-wake/wakeups.ts";
import { RowcallError } from "../common/errors.ts";
import { sleep } from "../common/time.ts";
import { type Database, ignore, value } from "../database/database.ts";
import type { ResolvedHandler } from "../handler/resolve.ts";
import { installHandlers } from "../install/install.ts";
import type { Registration } from "../install/registry.ts";
import { Heartbeat } from "./heartbeat.ts";
import { Lease } from "./lease.ts";
import { Runner, type Shared } from "./runner.ts";
import { Trouble } from "./trouble.ts";
import { Upkeep } from "./upkeep.ts";

export interface EngineOptions {
  database: Database;
  config: Config;
  log: Logger;
  handlers: [ResolvedHandler, Registration][];
  /** Whether it may put its own definitions back when the workers that replaced them are gone. */
  install: boolean;
  observe?: Shared["observe"];
}

/** Joins a worker's moving parts, and starts and stops them in order. */
export class Engine {
  readonly runners: readonly Runner[];
  readonly shared: Shared;
  readonly upkeep: Upkeep;
  /** Settles when it has stopped. It rejects if it had to stop by itself. */
  readonly done: Promise<void>;
  readonly #options: EngineOptions;
  readonly #leaseMs: number;
  readonly #heartbeat: Heartbeat;
  readonly #stopping = new AbortController();
  readonly #drained = new AbortController();
  readonly #loops: Promise<void>[] = [];
  #reinstalling: Promise<unknown> | undefined;
  #fatal: unknown;
  #polledAt = performance.now();

  constructor(options: EngineOptions) {
    const { database, config, log, handlers } = options;
    this.#options = options;
    this.#leaseMs = config.leaseMs ?? 15_000;
    setMaxListeners(0, this.#stopping.signal);
    this.shared = {
      database,
      shapes: new Shapes(database.pool),
      lease: new Lease(this.#leaseMs, () => {
        log.warn(
          "This worker's lease has lapsed, so others may take over its jobs. It will rejoin when it can.",
        );
        for (const runner of this.runners) runner.interrupt();
      }),
      trouble: new Trouble(log, this.#stopping.signal),
      workerId: randomBytes(8).toString("hex"),
      maxDepth: config.maxDepth ?? 50,
      observe: options.observe,
      log,
    };
    this.runners = handlers.map(([handler, registration]) => new Runner(this.shared, handler, registration));
    this.upkeep = new Upkeep(this.shared, config.retentionDays ?? 7);
    this.#heartbeat = new Heartbeat(this.shared, this.runners, this.#leaseMs, {
      onWork: () => void this.#poll(),
      onAbandoned: (runner) => this.#reinstall(runner),
    });
    this.done = new Promise<void>((resolve) =>
      this.#stopping.signal.addEventListener("abort", () => resolve()),
    ).then(() => this.#shutDown());
  }

  /** Aborts when the worker begins to stop. */
  get stopping(): AbortSignal {
    return this.#stopping.signal;
  }

  /** Why it is not delivering events, if it is not. */
  get problem(): string | undefined {
    const now = performance.now();
    if (this.shared.lease.term === undefined) return "The worker has no lease.";
    const stranded = this.runners.find(({ abandoned }) => abandoned && !this.#options.install);
    if (stranded)
      return `No worker runs ${stranded.handler.name} as it is installed. Run \`rowcall install\`.`;
    const stepStuck = this.runners.some(
      ({ active, dispatcher }) => active && now - (dispatcher.stepSince ?? now) > this.#leaseMs,
    );
    const pollStuck = now - this.#polledAt > this.#leaseMs + (this.#options.config.pollMs ?? 1000);
    return stepStuck || pollStuck ? "Dispatch is stuck." : undefined;
  }

  /** Takes a lease and starts on what is due. Only if `live` does it go on to watch for new events. */
  async start(live: boolean): Promise<void> {
    const { database, config, log } = this.#options;
    const wakeups = new Wakeups({
      database,
      config,
      log,
      workerId: this.shared.workerId,
      onWrite: (tableId) => {
        for (const { registration, dispatcher } of this.runners)
          if (registration.tableId === tableId) dispatcher.wake();
      },
      onSignal: () => this.#heartbeat.hurry(),
      poll: () => this.#poll(),
    });
    const mayNotify = live && (await Wakeups.mayNotify(database, config, log));
    await this.#heartbeat.beat();
    this.alongside(this.#heartbeat.run(this.#drained.signal));
    if (!live) return;
    this.alongside(wakeups.run(mayNotify, this.stopping));
    this.alongside(this.upkeep.run(Math.min(this.#leaseMs, 15_000), this.stopping));
  }

  /** Makes stopping wait for a loop, and stops the worker if that loop fails. */
  alongside(loop: Promise<void>): void {
    this.#loops.push(
      loop.catch((error) => {
        this.#fatal ??= error;
        this.#stopping.abort();
      }),
    );
  }

  stop(): Promise<void> {
    this.#stopping.abort();
    return this.done;
  }

  /** Resolves when a whole look at every handler finds nothing to do and nothing running, in any worker. */
  async idle(): Promise<void> {
    const { database, trouble } = this.shared;
    const moves = (): number => this.runners.reduce((sum, { dispatcher }) => sum + dispatcher.moves, 0);
    // The cursors and held events count too, since another worker may be the one to move them.
    const snapshot = (active: readonly Runner[]): Promise<string | null> =>
      trouble.persist(() =>
        value(
          database,
          `select concat((select string_agg(c::text, '' order by handler_id) from rowcall.cursor c where handler_id = any ($1)),
             (select last_value from rowcall.turn))
           where not exists (select from rowcall.job where handler_id = any ($1))`,
          [active.map(({ registration }) => registration.id)],
          { timeoutMs: 20_000 },
        ),
      );

    await this.#heartbeat.beat().catch(trouble.report);
    for (let waitMs = 2; ; waitMs = Math.min(waitMs * 2, 50)) {
      if (this.stopping.aborted) {
        await this.done;
        throw new RowcallError("worker_stopped", "The worker was stopped before it became idle.");
      }
      if (this.runners.every(({ jobs }) => jobs.size === 0)) {
        const active = this.runners.filter((runner) => runner.active);
        const movesBefore = moves();
        const before = await snapshot(active);
        await Promise.all(active.map(({ dispatcher }) => dispatcher.wake()));
        const quiet = active.every(({ dispatcher }) => dispatcher.quiet);
        if (before && quiet && moves() === movesBefore && (await snapshot(active)) === before) return;
        if (!before) await this.#poll();
      }
      await sleep(waitMs);
    }
  }

  async #poll(): Promise<string | undefined> {
    const { database, trouble } = this.shared;
    const active = this.runners.filter((runner) => runner.active);
    try {
      const { due, unclaimed, tip } = await value<{ due: number[]; unclaimed: number[]; tip: string }>(
        database,
        "select rowcall.poll($1)",
        [active.map(({ registration }) => registration.id)],
        { name: "rowcall_poll", timeoutMs: 10_000 },
      );
      for (const { registration, dispatcher } of active) {
        dispatcher.jobsUnclaimed(unclaimed.filter((id) => id === registration.id).length);
        if (due.includes(registration.id)) dispatcher.wake();
      }
      this.#polledAt = performance.now();
      return tip;
    } catch (error) {
      trouble.report(error);
      return undefined;
    }
  }

  /** A deploy has been rolled back: this worker's definition is the only one that still has a worker. */
  #reinstall({ handler, log }: Runner): void {
    const { database, install } = this.#options;
    if (!install || this.#reinstalling || this.stopping.aborted) return;
    log.info("No worker is left for the definition that replaced this one, so this one is installed again.");
    this.#reinstalling = installHandlers(database, [handler], { tables: {}, log, signal: this.stopping })
      .then(() => this.#heartbeat.hurry(), this.shared.trouble.report)
      .finally(() => {
        this.#reinstalling = undefined;
      });
  }

  async #shutDown(): Promise<void> {
    // The heartbeat goes on meanwhile, so that no one takes over a job that is still finishing.
    await Promise.all(this.runners.map((runner) => runner.stop()));
    this.#drained.abort();
    await Promise.all([...this.#loops, this.#reinstalling]);
    this.shared.lease.release();
    await this.#heartbeat.leave().catch(ignore);
    await this.shared.database.close();
    if (this.#fatal) throw this.#fatal;
  }
}
