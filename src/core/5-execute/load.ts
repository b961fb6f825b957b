import { type EventColumns, type LoggedEvent, readEvents } from "../1-capture/event.ts";
import type { Shapes } from "../1-capture/shape.ts";
import type { Key } from "../3-dispatch/key.ts";
import { PAGE_BYTES } from "../3-dispatch/page.ts";
import type { Sql } from "../database/database.ts";

/** One event of a job. */
export interface Item {
  /** Its place in the job, from 1. */
  index: number;
  event: LoggedEvent;
  key: Key;
  /** How many attempts it has used. */
  attempts: number;
  /** How often the process has died while running it alone. */
  strikes: number;
}

export interface JobContents {
  items: Item[];
  /** How often the job was taken from a worker that did not finish it. */
  crashes: number;
  /** False if no two of its events can have one key. */
  keysRepeat: boolean;
}

/** A job's unfinished events, or as many of them as fit in a page. */
export async function loadJob(sql: Sql, shapes: Shapes, jobId: string): Promise<JobContents> {
  const rows = await sql.rows<EventColumns>("select * from rowcall.load($1, $2)", [jobId, PAGE_BYTES], {
    name: "rowcall_load",
    rowMode: "array",
    timeoutMs: 60_000,
  });
  const items = readEvents(rows, shapes).map((event, at) => {
    const [index, key, attempts, , strikes] = (rows[at] as EventColumns).slice(8);
    return {
      index: Number(index),
      event,
      key: key === null ? null : Number(key),
      attempts: Number(attempts),
      strikes: Number(strikes),
    };
  });
  return { items, crashes: Number(rows[0]?.[11] ?? 0), keysRepeat: true };
}
