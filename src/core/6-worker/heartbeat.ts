import { readFileSync, readlinkSync } from "node:fs";
import { hostname } from "node:os";
import pLimit from "p-limit";
import { codeOf, ignore } from "../common/errors.ts";
import { Alarm } from "../common/time.ts";
import { type Database, value } from "../database/database.ts";
import { checkFormat, requireInstalled } from "../install/schema.ts";
import type { ServedHandler, Shared } from "./served-handler.ts";

interface Reply {
  format: number;
  freed: number;
  handlers: { id: number; fingerprint: string; paused: boolean; abandoned: boolean }[];
  neighbours: { id: string; pid: number }[];
}

export interface HeartbeatHooks {
  /** There may be work that nothing will announce. */
  onWork(): void;
  /** No worker is left for the definition that replaced this one's. */
  onAbandoned(served: ServedHandler): void;
  /** The worker cannot go on, as when Rowcall has been uninstalled. The beats do, for the calls under way. */
  onFatal(error: unknown): void;
}

/** Equal for two processes only if they can see each other's process ids. */
function pidSpace(): string {
  try {
    return `${hostname()} ${readFileSync("/proc/sys/kernel/random/boot_id", "utf8").trim()} ${readlinkSync("/proc/self/ns/pid")}`;
  } catch {
    return `${hostname()} ${process.platform}`;
  }
}

function hasExited(pid: number): boolean {
  try {
    process.kill(pid, 0);
    return false;
  } catch (error) {
    return codeOf(error) === "ESRCH";
  }
}

const isFatal = (error: unknown): boolean =>
  ["not_installed", "schema_too_new"].includes(codeOf(error) ?? "");

/**
 * Renews the worker's lease, follows changes to its handlers, and frees the jobs of workers that are gone.
 * It has a connection of its own, so that nothing else that the worker waits for can cost it the lease.
 */
export class Heartbeat {
  /** Once set, it opens no handler's slots. */
  stopping = false;
  readonly #shared: Shared;
  readonly #connection: Database;
  readonly #served: readonly ServedHandler[];
  readonly #hooks: HeartbeatHooks;
  readonly #alarm = new Alarm();
  readonly #self = { host: hostname(), pid: process.pid, pid_space: pidSpace() };
  readonly #oneAtATime = pLimit(1);
  #recoverAfter = 0;

  constructor(shared: Shared, served: readonly ServedHandler[], hooks: HeartbeatHooks) {
    const timeoutMs = Math.max(Math.round(shared.lease.ms / 3), 2000);
    this.#shared = shared;
    this.#connection = shared.database.reserve(`heartbeat ${shared.workerId}`, 1, timeoutMs);
    this.#served = served;
    this.#hooks = hooks;
  }

  /** Has the next beat come at once. */
  hurry(): void {
    this.#alarm.ring();
  }

  async run(stopped: AbortSignal): Promise<void> {
    const { outages, lease } = this.#shared;
    const everyMs = lease.ms / 5;
    stopped.addEventListener("abort", () => this.hurry());
    let waitMs = everyMs;
    for (await this.#alarm.wait(waitMs); !stopped.aborted; await this.#alarm.wait(waitMs)) {
      try {
        await this.beat();
        outages.recovered();
        waitMs = everyMs;
      } catch (error) {
        const cause =
          codeOf(error) === "3F000" ? await requireInstalled(this.#connection).catch((why) => why) : error;
        if (isFatal(cause)) this.#hooks.onFatal(cause);
        else outages.report(error);
        waitMs = Math.min(everyMs, 500);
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
    await this.#connection
      .rows(
        "with me as (delete from rowcall.worker where id = $1 returning runners) select rowcall.unlock(runners) from me",
        [this.#shared.workerId],
      )
      .catch(ignore);
    await this.#connection.close();
  }

  async #beat(): Promise<void> {
    const { lease, queue, workerId, logger } = this.#shared;
    const me = {
      ...this.#self,
      id: workerId,
      serves: this.#served.map(({ registration }) => `${registration.id}:${registration.fingerprint}`),
      runners: queue.runners(),
      jobs: this.#served.flatMap(({ slots }) => [...slots.jobs.keys()]),
    };
    const sentAt = performance.now();
    const reply = await value<Reply>(
      this.#connection,
      "select rowcall.heartbeat(json_populate_record(null::rowcall.worker, $1), $2, $3)",
      [me, lease.ms, this.#served.map(({ registration }) => registration.id)],
      { name: "rowcall_heartbeat" },
    );
    const hadNoSlots = this.#served.filter(({ slots }) => slots.free === 0);
    lease.renew(sentAt);
    checkFormat(reply.format);
    queue.listed(me.runners);
    for (const served of this.#served) this.#follow(served, reply.handlers);
    if (hadNoSlots.some(({ slots }) => slots.free > 0)) this.#hooks.onWork();

    const freed =
      reply.freed + (performance.now() >= this.#recoverAfter ? await this.#recover(reply, me.runners) : 0);
    if (freed === 0) return;
    logger.info(`Recovered ${freed} unfinished ${freed === 1 ? "job" : "jobs"}.`);
    this.#hooks.onWork();
  }

  #follow(served: ServedHandler, handlers: Reply["handlers"]): void {
    const state = handlers.find(({ id }) => id === served.registration.id);
    const current = state?.fingerprint === served.registration.fingerprint;
    served.slots.open = current && !state.paused && !this.stopping;
    if (!current && served.definition === "current") {
      served.logger.warn(
        state
          ? "Another definition of this handler is installed, so this worker leaves its events to the workers that have it."
          : "This handler has been removed from the database. Restart the worker to install it again.",
      );
    }
    served.definition = current ? "current" : state?.abandoned ? "abandoned" : "replaced";
    if (served.definition === "abandoned") this.#hooks.onAbandoned(served);
  }

  async #recover({ neighbours }: Reply, runners: string[]): Promise<number> {
    const { workerId, queue, sql, outages } = this.#shared;
    const { freed, unstarted } = await value<{ freed: number; unstarted: string[] }>(
      this.#connection,
      "select rowcall.recover($1, $2)",
      [workerId, neighbours.filter(({ pid }) => hasExited(pid)).map(({ id }) => id)],
      { name: "rowcall_recover" },
    );
    // A job that has not started once the queue has answered never will. The next beat does not wait for this.
    const requeue = async (): Promise<void> => {
      await queue.answered();
      const lost = unstarted.filter((id) => !this.#served.some(({ slots }) => slots.jobs.has(id)));
      if (lost.length === 0 || this.stopping) return;
      const requeued = await value<number>(
        sql,
        `select rowcall.requeue(array(
           select j.id from rowcall.job j, rowcall.in_queue(j.queue_id) q where j.id = any ($1) and q.runner = any ($2)))`,
        [lost, runners],
      );
      if (requeued > 0) this.#hooks.onWork();
    };
    requeue().catch(outages.report);
    return freed;
  }
}
