import { sleep } from "../../core/common/time.ts";
import type { WorkerContext } from "../../core/context.ts";
import { value } from "../../core/database/database.ts";

const LOOK_EVERY_MS = 1000;
/** It rests this many times as long as it has worked, so a busy database, which answers slowly, is asked less. */
const REST = 4;

/** Summarizes the log as it grows, so that counting it and looking up a row need not read it all. */
export async function keepSummarizing({ sql, outages, stopping }: WorkerContext): Promise<void> {
  const waiting = new Set<string>();
  let since: string | undefined;

  /** Gives each stream that has grown one turn, and resolves to whether any gained a summary. */
  async function round(): Promise<boolean> {
    const [grown] = await sql.rows<{ horizon: string; streams: string[] }>(
      "select horizon::text, to_json(streams::text[]) as streams from rowcall.grown_streams($1)",
      [since],
      { name: "rowcall_grown_streams" },
    );
    since = grown?.horizon;
    for (const stream of grown?.streams ?? []) waiting.add(stream);

    let gained = false;
    for (const stream of waiting) {
      if (stopping.aborted) break;
      const startedAt = performance.now();
      const outcome = await value<"made" | "busy" | "done">(sql, "select rowcall.summarize($1)", [stream]);
      if (outcome === "done") waiting.delete(stream);
      gained ||= outcome === "made";
      await sleep(REST * (performance.now() - startedAt), stopping);
    }
    return gained;
  }

  while (!stopping.aborted) if (!(await round().catch(outages.report))) await sleep(LOOK_EVERY_MS, stopping);
}
