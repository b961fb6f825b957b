import { sleep } from "../common/time.ts";
import { value } from "../database/database.ts";
import type { Shared } from "./served-handler.ts";

const DAY_MS = 24 * 3_600_000;

/** Watches the triggers and prunes the log. */
export class Upkeep {
  readonly #shared: Shared;
  readonly #retentionMs: number;
  #reportedGaps = new Set<string>();

  constructor(shared: Shared, retentionDays: number) {
    this.#shared = shared;
    this.#retentionMs = retentionDays * DAY_MS;
  }

  async run(everyMs: number, stopped: AbortSignal): Promise<void> {
    // Catching up comes first.
    await sleep(Math.min(everyMs, 2000), stopped);
    while (!stopped.aborted) {
      await this.once(stopped).catch(this.#shared.outages.report);
      await sleep(everyMs, stopped);
    }
  }

  async once(stopped?: AbortSignal): Promise<void> {
    await this.#reportGaps();
    await this.#prune(stopped);
  }

  async #reportGaps(): Promise<void> {
    const { sql, logger } = this.#shared;
    const gaps = await sql.rows<{ name: string; reason: string }>("select * from rowcall.note_gaps()");
    for (const { name, reason } of gaps.filter(({ name }) => !this.#reportedGaps.has(name))) {
      logger.error(
        `There is a gap in the capture of ${name}: ${reason}. Run \`rowcall install\` to mend it, or \`rowcall handler remove\` if its handlers are no longer wanted.`,
      );
    }
    this.#reportedGaps = new Set(gaps.map(({ name }) => name));
  }

  async #prune(stopped?: AbortSignal): Promise<void> {
    const { sql } = this.#shared;
    const options = { timeoutMs: 60_000 };
    const tables = await value<number[]>(
      sql,
      `select to_json(array(select t.id from rowcall.watched_table t
         where (select at from rowcall.event where table_id = t.id order by id limit 1) < now() - $1 * interval '1 ms'))`,
      [this.#retentionMs],
      options,
    );
    for (const table of tables) {
      let after: string | null = "0";
      while (after !== null && !stopped?.aborted) {
        after = await value<string | null>(
          sql,
          "select rowcall.prune($1, $2, $3)",
          [table, after, this.#retentionMs],
          options,
        );
      }
    }
    for (let more = true; more && !stopped?.aborted; ) {
      more = await value<boolean>(sql, "select rowcall.prune_history($1)", [this.#retentionMs], options);
    }
  }
}
