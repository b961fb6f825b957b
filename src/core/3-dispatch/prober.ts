import type { HandlerContext } from "../context.ts";
import { callSql } from "../database/database.ts";
import { type Brake, NEW_PER_ARRIVAL, type Probe, type Way } from "./brake.ts";
import type { JobSize } from "./job-size.ts";
import type { Dispatched } from "./pack.ts";

/** What a dispatcher fills. */
export interface Fillable {
  /** How many more jobs this worker could start now. */
  readonly free: number;
  /** The ids of the jobs that it is running. */
  readonly jobs: { has(id: string): boolean };
  readonly jobSize: JobSize;
  readonly brake: Brake;
  /** Whether a probe's job is running. */
  readonly probing: boolean;
  /** Starts up to `count` jobs from the queue, and resolves to their ids. `dispatched` saves loading their events. */
  fill(count: number, dispatched?: Dispatched, probe?: Probe): Promise<string[]>;
}

/** A job that has just been dispatched has 0, and rowcall.probe_next gives -3. */
const PRIORITY = { new: -4, retry: -2, any: -2, newest: -1 };
/** How many of the newest events go first when the brake lets go. */
const NEWEST = 100;
const MAX_PROBE_JOB = 1000;
const LOOK_AT_TIMERS_MS = 500;

/** In a huge backlog the queries are slow. A rest in proportion keeps the database free for others. */
export const restAfter = (startedAt: number): number => Math.min((performance.now() - startedAt) * 3, 3000);

/**
 * Fetches a handler's jobs while its brake is on. The backlog waits in the queue, and each probe is an event that
 * is taken out of it and put at the front, to be fetched and run like any other job.
 */
export class Prober {
  /** Set at each probe that is not for a new event, so that a backfill moves at their pace. */
  mayBackfill = false;
  readonly #context: HandlerContext;
  readonly #slots: Fillable;
  #last: { probe: Probe; restMs: number } | undefined;
  /** How many events a probe's job has. It grows while they give no call, as when `when` skips them. */
  #size = 1;
  #timersSeenToMs: number | null = null;
  #wasOn = false;

  constructor(context: HandlerContext, slots: Fillable) {
    this.#context = context;
    this.#slots = slots;
  }

  /** Starts a probe if one is due. Resolves to the time until it should be called again, or null for a job's end. */
  async step(): Promise<number | null> {
    const { brake, probing } = this.#slots;
    const { handler } = this.#context;
    this.#wasOn = true;
    if (probing) return null;
    this.#noteLast();
    if (handler.definition.waits) await this.#lookAtTimers();
    const { way, inMs, mostCalls } = brake.next();
    if (inMs > 0) return handler.definition.waits ? Math.min(inMs, LOOK_AT_TIMERS_MS) : inMs;

    const probe = { way, chosenAt: performance.now(), mostCalls, calls: 0 };
    const othersRun = this.#slots.free < handler.concurrency;
    this.mayBackfill ||= way === "any";
    if (!(await this.#putFirst(way, Math.max(this.#size, mostCalls), 1, PRIORITY[way]))) {
      brake.foundNone(probe, othersRun);
      // Another worker may have done it all.
      if (way === "any" && !(await this.#call("has_backlog"))) brake.release("No event is waiting");
      return 0;
    }
    const last = { probe, restMs: restAfter(probe.chosenAt) };
    if ((await this.#slots.fill(1, undefined, probe)).length === 0) return 100;
    this.#last = last;
    return null;
  }

  /**
   * If the brake has just let go, this has the newest events run first, tried or not. Where the backlog is only bad rows, they
   * will soon put the brake on again, and healthy events must not wait behind them.
   */
  async afterRelease(): Promise<void> {
    if (!this.#wasOn) return;
    const { concurrency, batchSize } = this.#context.handler;
    await this.#putFirst(
      "newest",
      NEWEST,
      Math.min(concurrency, Math.ceil(NEWEST / batchSize)),
      PRIORITY.newest,
    );
    this.#slots.brake.arrivals = [];
    [this.#wasOn, this.#last, this.#size, this.#timersSeenToMs] = [false, undefined, 1, null];
  }

  #noteLast(): void {
    if (!this.#last) return;
    const { probe, restMs } = this.#last;
    this.#last = undefined;
    this.#size = probe.calls > 0 ? 1 : Math.min(this.#size * 4, MAX_PROBE_JOB);
    if (probe.calls > 0) this.#slots.brake.probed(probe, restMs);
  }

  async #lookAtTimers(): Promise<void> {
    type Due = { timers: number; untilMs: number | null };
    const { timers, untilMs } = await this.#call<Due>("newly_due", this.#timersSeenToMs, NEW_PER_ARRIVAL);
    this.#timersSeenToMs = untilMs;
    this.#slots.brake.arrived(timers);
  }

  #putFirst(way: Way | "newest", most: number, jobs: number, priority: number): Promise<boolean> {
    const { fingerprint } = this.#context.registration;
    return this.#call("put_first", fingerprint, way, most, this.#slots.brake.arrivals, jobs, priority);
  }

  /** Calls one of the SQL functions that take the handler's id first. */
  #call<Result>(name: "put_first" | "newly_due" | "has_backlog", ...rest: unknown[]): Promise<Result> {
    return callSql(this.#context.sql, name, [this.#context.registration.id, ...rest]);
  }
}
