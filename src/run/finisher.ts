import type { Database } from "../database/database.ts";

interface Batch {
  ids: string[];
  ends: number[];
  saved: Promise<[held: boolean | null][]>;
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
    const at = ids.push(jobId) - 1;
    ends.push(last);
    return (await saved)[at]?.[0] ?? null;
  }

  #save(): Batch["saved"] {
    const { ids, ends } = this.#open as Batch;
    this.#open = undefined;
    return this.#database.rows(
      `select rowcall.settle(id, last, null, '{}', last + 1, '{}')
       from unnest($1::bigint[], $2::int[]) with ordinality job(id, last, n) order by n`,
      [ids, ends],
      { name: "rowcall_finish", rowMode: "array", timeoutMs: 20_000 },
    );
  }
}
