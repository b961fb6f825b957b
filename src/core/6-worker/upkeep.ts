import { RETENTION_DAYS } from "../common/config.ts";
import { sleep } from "../common/time.ts";
import type { WorkerContext } from "../context.ts";
import { value } from "../database/database.ts";

/** Reports each gap in capture that is not among those `reported`, and prunes the log. Resolves to the open gaps. */
export async function upkeep(context: WorkerContext, reported: readonly string[] = []): Promise<string[]> {
  const { sql, logger, config, stopping } = context;
  const gaps = await sql.rows<{ name: string; reason: string }>("select * from rowcall.note_gaps()");
  for (const { name, reason } of gaps.filter(({ name }) => !reported.includes(name))) {
    logger.error(
      `There is a gap in the capture of ${name}: ${reason}. Run \`rowcall install\` to mend it, or \`rowcall handler remove\` if its handlers are no longer wanted.`,
    );
  }

  await sql.rows("select rowcall.freshen_cursors()");
  const ask = <Answer>(text: string, ...values: unknown[]): Promise<Answer> =>
    value(sql, text, [config.retentionDays ?? RETENTION_DAYS, ...values], { timeoutMs: 60_000 });
  const tables = await ask<number[]>("select to_json(rowcall.prunable($1))");
  for (const table of tables) {
    let after: string | null = "0";
    while (after !== null && !stopping.aborted)
      after = await ask("select rowcall.prune($2, $3, $1)", table, after);
  }
  for (let more = true; more && !stopping.aborted; ) more = await ask("select rowcall.prune_history($1)");
  return gaps.map(({ name }) => name);
}

export async function keepUp(context: WorkerContext, everyMs: number): Promise<void> {
  const { outages, stopping } = context;
  let reported: string[] = [];
  // Catching up comes first.
  for (await sleep(Math.min(everyMs, 2000), stopping); !stopping.aborted; await sleep(everyMs, stopping)) {
    reported = (await upkeep(context, reported).catch(outages.report)) ?? reported;
  }
}
