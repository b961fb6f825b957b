import { hostname } from "node:os";
import pLimit from "p-limit";
import type { Queue } from "../4-queue/queue.ts";
import type { Slots } from "../5-execute/slots.ts";
import { RETENTION_DAYS } from "../common/config.ts";
import { codeOf, ignore } from "../common/errors.ts";
import { asciiOnly } from "../common/logger.ts";
import { Alarm } from "../common/time.ts";
import type { WorkerContext } from "../context.ts";
import { type Database, value } from "../database/database.ts";
import { checkFormat, requireInstalled } from "../install/schema.ts";
import { checkJobs } from "./check-jobs.ts";
import type { Lease } from "./lease.ts";
import { hasExited, pidSpace } from "./processes.ts";
import { type Installed, Standing } from "./standing.ts";
import type { Watchdog } from "./watchdog.ts";

interface Reply {
  format: number;
  handlers: Installed[];
  moved: number[];
  neighbours: { id: string; pid: number }[];
}

interface BeatingWorker {
  context: WorkerContext & { lease: Lease };
  queue: Queue;
  handlers: readonly Slots[];
  watchdog: Watchdog;
  /** There may be work that nothing will announce. */
  onWork(): void;
  /** No worker is left for the definition that replaced this one's, or that one only stands in for it. */
  onAbandoned(slots: Slots): void;
  /** The worker cannot go on, as when Rowcall has been uninstalled. The beats do, for the calls under way. */
  fail(error: unknown): void;
}

/**
 * Renews the worker's lease, follows changes to its handlers, and frees the jobs of workers that are gone.
 * It has a connection of its own, so that nothing else that the worker waits for can cost it the lease.
 */
export class Heartbeat {
  readonly standings: readonly Standing[];
  /** Ringing it has the next beat come at once. */
  readonly alarm: Alarm;
  readonly sql: Database;
  readonly #worker: BeatingWorker;
  readonly #left = new AbortController();
  readonly #self = { host: hostname(), pid: process.pid, pid_space: pidSpace() };
  readonly #oneAtATime = pLimit(1);
  #recoverAfter = 0;
  #checking: Promise<void> | undefined;

  constructor(worker: BeatingWorker) {
    const { database, workerId, lease } = worker.context;
    this.#worker = worker;
    this.standings = worker.handlers.map((slots) => new Standing(slots));
    this.sql = database.reserve(`heartbeat ${workerId}`, 1, Math.max(Math.round(lease.ms / 3), 2000));
    this.alarm = new Alarm(this.#left.signal);
  }

  /** Beats until `leave` is called. */
  async run(): Promise<void> {
    const { outages, lease } = this.#worker.context;
    let waitMs = lease.ms / 5;
    for (await this.alarm.wait(waitMs); !this.#left.signal.aborted; await this.alarm.wait(waitMs)) {
      try {
        await this.beat();
        outages.recovered();
        waitMs = lease.ms / 5;
      } catch (error) {
        const cause =
          codeOf(error) === "3F000" ? await requireInstalled(this.sql).catch((why) => why) : error;
        if (["not_installed", "schema_too_new"].includes(codeOf(cause) ?? "")) this.#worker.fail(cause);
        else outages.report(error);
        waitMs = Math.min(waitMs, 500);
        // After an outage every lease looks expired. The other workers get time to renew theirs.
        this.#recoverAfter = performance.now() + lease.ms / 3;
      }
    }
  }

  beat(): Promise<void> {
    return this.#oneAtATime(() => this.#beat());
  }

  /** Takes the worker off the register, and unlocks any job that it could not hand back. */
  async leave(): Promise<void> {
    const { workerId, lease } = this.#worker.context;
    this.#left.abort();
    await this.#oneAtATime(() => this.sql.rows("select rowcall.leave($1)", [workerId])).catch(ignore);
    lease.release();
    await this.sql.close();
  }

  async #beat(): Promise<void> {
    const { context, queue, handlers, watchdog } = this.#worker;
    const registrations = handlers.map((slots) => slots.context.registration);
    const me = {
      ...this.#self,
      id: context.workerId,
      serves: registrations.map(({ id, fingerprint }) => `${id}:${fingerprint}`),
      runners: queue.runners(),
      jobs: handlers.flatMap(({ jobs }) => [...jobs.keys()]),
      retention_days: context.config.retentionDays ?? RETENTION_DAYS,
      moved: watchdog.takeMoved(),
      braked: handlers.filter(({ brake }) => brake.on).map(({ context }) => context.registration.id),
      // In ASCII, since no error's text may be what fails a heartbeat.
      stalls: Object.fromEntries(
        [...watchdog.stalls].map(([{ context }, stall]) => [
          context.registration.id,
          { ...stall, reason: asciiOnly(stall.reason) },
        ]),
      ),
    };
    const sentAt = performance.now();
    const reply = await value<Reply>(
      this.sql,
      "select rowcall.heartbeat(json_populate_record(null::rowcall.worker, $1), $2, $3)",
      [me, context.lease.ms, registrations.map(({ id }) => id)],
      { name: "rowcall_heartbeat" },
    );
    const hadNoRoom = handlers.filter(({ free }) => free === 0);
    context.lease.renew(sentAt);
    checkFormat(reply.format);
    queue.listed(me.runners);
    watchdog.movedElsewhere(reply.moved);
    const takingOver = this.standings.filter((standing) =>
      standing.follow(
        reply.handlers.find(({ id }) => id === standing.slots.context.registration.id),
        context.lease.ms,
      ),
    );
    if (hadNoRoom.some(({ free }) => free > 0)) this.#worker.onWork();
    if (performance.now() < this.#recoverAfter) return;
    for (const { slots } of takingOver) this.#worker.onAbandoned(slots);

    const gone = reply.neighbours.filter(({ pid }) => hasExited(pid)).map(({ id }) => id);
    this.#recovered(await value(this.sql, "select rowcall.recover($1)", [gone], { name: "rowcall_recover" }));
    // This may wait for the queue, so it takes another connection, and the next beat does not wait for it.
    if (context.stopping.aborted) return;
    this.#checking ??= checkJobs(context, queue, handlers, me.runners)
      .then((jobs) => this.#recovered(jobs), context.outages.report)
      .finally(() => {
        this.#checking = undefined;
      });
  }

  #recovered(jobs: number): void {
    if (jobs === 0) return;
    this.#worker.context.logger.info(`Recovered ${jobs} unfinished ${jobs === 1 ? "job" : "jobs"}.`);
    this.#worker.onWork();
  }
}
