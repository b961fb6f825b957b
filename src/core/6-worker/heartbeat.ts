import { readFileSync, readlinkSync } from "node:fs";
import { hostname } from "node:os";
import { codeOf, RowcallError } from "../common/errors.ts";
import { Alarm } from "../common/time.ts";
import { value } from "../database/database.ts";
import { checkFormat, requireInstalled } from "../install/schema.ts";
import type { Runner, Shared } from "./runner.ts";

interface Reply {
  format: number;
  handlers: { id: number; fingerprint: string; paused: boolean; abandoned: boolean }[];
  claimed: string[];
  neighbours: { id: string; pid: number }[];
}

export interface HeartbeatHooks {
  /** There may be work that nothing will announce. */
  onWork(): void;
  /** No worker is left for the definition that replaced this one's. */
  onAbandoned(runner: Runner): void;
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

const servesKey = ({ registration }: Runner): string => `${registration.id}:${registration.fingerprint}`;

/** Renews the worker's lease, follows changes to its handlers, and takes jobs from workers that are gone. */
export class Heartbeat {
  readonly #shared: Shared;
  readonly #runners: readonly Runner[];
  readonly #leaseMs: number;
  readonly #hooks: HeartbeatHooks;
  readonly #alarm = new Alarm();
  readonly #pidSpace = pidSpace();
  readonly #standingBy = new Set<Runner>();
  #strays = new Set<string>();
  #claimsBack = true;
  #reapAfter = 0;

  constructor(shared: Shared, runners: readonly Runner[], leaseMs: number, hooks: HeartbeatHooks) {
    this.#shared = shared;
    this.#runners = runners;
    this.#leaseMs = leaseMs;
    this.#hooks = hooks;
  }

  /** Has the next beat come at once. */
  hurry(): void {
    this.#alarm.ring();
  }

  /** Rejects only if the worker cannot go on, as when Rowcall has been uninstalled. */
  async run(stopped: AbortSignal): Promise<void> {
    const { trouble, database } = this.#shared;
    const everyMs = this.#leaseMs / 5;
    stopped.addEventListener("abort", () => this.hurry());
    let waitMs = everyMs;
    for (await this.#alarm.wait(waitMs); !stopped.aborted; await this.#alarm.wait(waitMs)) {
      try {
        await this.beat();
        trouble.recovered();
        waitMs = everyMs;
      } catch (error) {
        if (codeOf(error) === "3F000") await requireInstalled(database).catch(rethrowIfFatal);
        rethrowIfFatal(error);
        trouble.report(error);
        waitMs = Math.min(everyMs, 500);
        // After an outage every lease looks expired. The other workers get time to renew theirs.
        this.#reapAfter = performance.now() + this.#leaseMs / 3;
      }
    }
  }

  async beat(): Promise<void> {
    const { database, lease, workerId, log } = this.#shared;
    const timeoutMs = Math.max(this.#leaseMs / 3, 2000);
    const me = {
      id: workerId,
      host: hostname(),
      pid: process.pid,
      pid_space: this.#pidSpace,
      serves: this.#runners.map(servesKey),
      pools: this.#runners.map(({ pool }) => pool.id),
    };
    const sentAt = performance.now();
    const hadLease = lease.term !== undefined;
    const reply = await value<Reply>(
      database,
      "select rowcall.heartbeat(json_populate_record(null::rowcall.worker, $1), $2, $3)",
      [JSON.stringify(me), this.#leaseMs, this.#runners.map(({ registration }) => registration.id)],
      { name: "rowcall_heartbeat", timeoutMs },
    );
    checkFormat(reply.format);
    lease.renew(sentAt);
    const resumed = this.#follow(reply.handlers);

    let requeued = await this.#requeueStrays(reply.claimed);
    if (performance.now() >= this.#reapAfter) {
      const gone = reply.neighbours.filter(({ pid }) => hasExited(pid)).map(({ id }) => id);
      requeued += await value<number>(database, "select rowcall.reap($1)", [gone], {
        name: "rowcall_reap",
        timeoutMs,
      });
    }
    if (requeued > 0) log.info(`Recovered ${requeued} unfinished ${requeued === 1 ? "job" : "jobs"}.`);
    if (requeued > 0 || resumed || !hadLease) this.#hooks.onWork();
  }

  /** Takes the worker off the register. */
  async leave(): Promise<void> {
    const { database, workerId } = this.#shared;
    await database.rows("delete from rowcall.worker where id = $1", [workerId], { timeoutMs: 5000 });
  }

  /** Returns whether any handler has become active. */
  #follow(handlers: Reply["handlers"]): boolean {
    let resumed = false;
    for (const runner of this.#runners) {
      const state = handlers.find(({ id }) => id === runner.registration.id);
      const inForce = state?.fingerprint === runner.registration.fingerprint;
      const wasActive = runner.active;
      runner.active = inForce && !state.paused;
      resumed ||= runner.active && !wasActive;

      if (inForce) {
        this.#standingBy.delete(runner);
      } else if (!this.#standingBy.has(runner)) {
        this.#standingBy.add(runner);
        runner.log.warn(
          state
            ? "Another definition of this handler is installed, so this worker leaves its events to the workers that have it."
            : "This handler has been removed from the database. Restart the worker to install it again.",
        );
      }
      runner.abandoned = state?.abandoned ?? false;
      if (runner.abandoned) this.#hooks.onAbandoned(runner);
    }
    return resumed;
  }

  /** A job is astray if this worker has claimed it but is not running it, as when the claim's reply was lost. */
  async #requeueStrays(claimed: readonly string[]): Promise<number> {
    const strays = claimed.filter((id) => !this.#runners.some(({ jobs }) => jobs.has(id)));
    // Its claim may still be on the way, so it gets until every claim that is under way now has come back.
    const confirmed = this.#claimsBack ? strays.filter((id) => this.#strays.has(id)) : [];
    if (this.#claimsBack) {
      this.#strays = new Set(strays);
      this.#claimsBack = false;
      void Promise.all(this.#runners.map(({ pool }) => pool.claimsBack())).then(() => {
        this.#claimsBack = true;
      });
    }
    if (confirmed.length === 0) return 0;
    return value<number>(
      this.#shared.database,
      "select count(*) filter (where rowcall.requeue(job))::int from (select unnest($1::bigint[]) job order by 1) j",
      [confirmed],
      { timeoutMs: 20_000 },
    );
  }
}

function rethrowIfFatal(error: unknown): void {
  if (error instanceof RowcallError && ["not_installed", "schema_too_new"].includes(error.code)) throw error;
}
