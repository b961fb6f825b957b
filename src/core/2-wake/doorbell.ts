import pg from "pg";
import type { WorkerContext } from "../context.ts";
import { patienceMs } from "../database/pools.ts";
import { CHANNEL, listenConnection } from "./channel.ts";

const CHECK_EVERY_MS = 10_000;
const TIMEOUT_MS = 5000;

/**
 * Asks writers to NOTIFY only while a worker is asleep.
 *
 * A transaction that notifies takes a cluster-wide lock to commit, which makes concurrent writers commit
 * one by one. So a worker that wants to sleep first takes an advisory lock exclusively, and the trigger
 * notifies only if it cannot get that lock shared. A writer that does get it keeps it until it ends, so
 * once a worker has the lock, every silent writer has finished: one more look finds all that they wrote,
 * and every later writer rings. A worker only ever tries for the lock, since waiting for it would stall
 * delivery behind a long transaction. While it cannot have it, it polls.
 */
export class Doorbell {
  readonly #context: WorkerContext;
  #connection: { client: pg.Client; destroy(): void } | undefined;
  #heldAt: number | undefined;

  constructor(context: WorkerContext) {
    this.#context = context;
  }

  /** Resolves to true if writers will ring from now on, whether for this worker's lock or another's. */
  async arm(): Promise<boolean> {
    try {
      if (this.#heldAt !== undefined) {
        if (performance.now() - this.#heldAt > CHECK_EVERY_MS) {
          await this.#query("select");
          this.#heldAt = performance.now();
        }
        return true;
      }
      const holder = await this.#query(
        `select case when pg_try_advisory_lock(rowcall.lock_space(), 0) then 'this worker'
           when pg_try_advisory_xact_lock_shared(rowcall.lock_space(), 0) then 'writers' else 'another worker' end`,
      );
      if (holder === "this worker") this.#heldAt = performance.now();
      return holder !== "writers";
    } catch {
      this.close();
      return false;
    }
  }

  /** Lets writers be silent, and wakes the workers that were relying on this one's lock. */
  async disarm(): Promise<void> {
    if (this.#heldAt === undefined) return;
    this.#heldAt = undefined;
    await this.#query(
      `select pg_advisory_unlock(rowcall.lock_space(), 0), pg_notify('${CHANNEL}', '')`,
    ).catch(() => this.close());
  }

  close(): void {
    this.#connection?.client.end().catch(() => {});
    this.#connection?.destroy();
    this.#connection = this.#heldAt = undefined;
  }

  async #query(text: string): Promise<unknown> {
    let client = this.#connection?.client;
    if (!client) {
      const { config, destroy } = listenConnection(this.#context, "doorbell");
      client = new pg.Client({ ...config, query_timeout: patienceMs(TIMEOUT_MS) });
      this.#connection = { client, destroy };
      client.on("error", () => this.#connection?.client === client && this.close());
      await client.connect();
      // A frozen worker must not keep writers ringing.
      await client.query(`set idle_session_timeout = '60s'; set statement_timeout = ${TIMEOUT_MS}`);
    }
    return (await client.query({ text, rowMode: "array" })).rows[0]?.[0];
  }
}
