import type { Database } from "../database/database.ts";

interface Batch {
  ids: string[];
  ends: number[];
  saved: Promise<Map<string, boolean | null>>;
}

/** Settles in one query those of a handler's jobs that end together, having handled every event. */
export class Finisher {
  readonly #database: Database;
  #open: Batch | undefined;

  constructor(database: Database) {
    this.#database = database;
  }

  /** `last` is the index of the job's last event. Resolves to what rowcall.settle returns. */
  async finish(jobId: string, last: number): Promise<boolean | null> {
    this.#open ??= { ids: [], ends: [], saved: new Promise(setImmediate).then(() => this.#save()) };
    const { ids, ends, saved } = this.#open;
    ids.push(jobId);
    ends.push(last);
    return (await saved).get(jobId) ?? null;
  }

  async #save(): Batch["saved"] {
    const { ids, ends } = this.#open as Batch;
    this.#open = undefined;
    // Whatever locks several jobs goes by their ids, so that it cannot deadlock.
    const rows = await this.#database.rows<[string, boolean | null]>(
      `select id, rowcall.settle(id, last, null, '{}', last + 1, '{}')
       from unnest($1::bigint[], $2::int[]) job(id, last) order by id`,
      [ids, ends],
      { name: "rowcall_finish", rowMode: "array", timeoutMs: 20_000 },
    );
    return new Map(rows);
  }
}
