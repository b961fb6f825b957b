import type { Logger } from "pino";
import { codeOf, messageOf } from "../core/common/errors.ts";
import { sleep } from "../core/common/time.ts";
import { type Database, value } from "../core/database/database.ts";
import { type Scope, scopeOf, withBuiltIn } from "../core/handler/built-in.ts";
import { defineHandler, type Handler } from "../core/handler/define.ts";
import { RetryAfterError } from "../core/handler/outcomes.ts";
import { doubling } from "../core/handler/resolve.ts";
import type { Config } from "../project/config.ts";
import { admitNotice } from "./engine/admit.ts";
import { applyNotice, isOfOtherMode, unseen } from "./engine/notices.ts";
import type { Notice, Provider } from "./engine/provider.ts";
import { RETRY_KEY } from "./engine/retry.ts";
import { describeTables, relationsOf, tableStatements } from "./engine/tables.ts";
import { noteWebhook } from "./passes/pace.ts";
import { runPass, THIS_PASS } from "./passes/run.ts";
import type { PassName } from "./passes/step.ts";
import { sqlPortStatements, warnIfUnguarding } from "./sql-setup.ts";

const TASKS = { name: "rowcall.source_task", columns: ["source", "key", "task"], primaryKey: [] };

/** A long pass goes to the back of its key's line this often, so that others can run. */
const SLICE_MS = 10_000;
const FEED_TRIES = 5;
const REPEAT_WARNING_MS = 5 * 60_000;

export const sourceHandlerName = (source: string): string => `source:${source}`;
export const isSourceHandler = (name: string): boolean => name.startsWith(sourceHandlerName(""));

export const webhookUrl = ({ webhooks }: Config, source: string): string | undefined =>
  webhooks?.publicUrl && `${webhooks.publicUrl.replace(/\/+$/, "")}/webhooks/${source}`;

export const queuePasses = (database: Database, { name }: Provider): Promise<number | null> =>
  value(database, "select rowcall.queue_passes($1, null, null)", [name], { timeoutMs: 20_000 });

/** Keeps adding tasks for a source's passes as they fall due. Every worker does, and each is added once. */
export async function schedule(
  database: Database,
  provider: Provider,
  stopped: AbortSignal,
  onError: (error: unknown) => void,
): Promise<void> {
  const longestMs = Math.min(provider.settings.pollMs, 1000);
  while (!stopped.aborted) {
    const dueMs = await queuePasses(database, provider).catch(onError);
    await sleep(Math.min((dueMs ?? longestMs) + 1, longestMs), stopped);
  }
}

/** The handler that does all of a source's work: applying its webhooks and running its passes. */
export function sourceHandler(provider: Provider, config: Config): Handler {
  const warnedAt = new Map<string, number>();
  const isNews = (message: string): boolean => {
    if (Date.now() - (warnedAt.get(message) ?? 0) < REPEAT_WARNING_MS) return false;
    if (warnedAt.size > 100) warnedAt.clear();
    warnedAt.set(message, Date.now());
    return true;
  };
  const warningTo =
    (log: Logger) =>
    (message: string): void => {
      if (isNews(message)) log.warn(message);
    };
  const warn = (log: Logger, { subject }: PassName, error: unknown): void => {
    const message = messageOf(error);
    // A revoked key fails every pass in the same words.
    if (!isNews(message)) return;
    const code = codeOf(error);
    log[code === "provider_auth" ? "error" : "warn"](
      { code },
      `Syncing ${subject || provider.name} failed and will be tried again: ${message}`,
    );
  };

  const runSlice = async ({ database, halted }: Scope, pass: PassName, log: Logger): Promise<void> => {
    const where = [provider.name, pass.kind, pass.subject];
    const endAt = performance.now() + SLICE_MS;
    const onStep = (): boolean => !halted.aborted && performance.now() < endAt;
    if (await value(database, `select due_at <= now() from rowcall.pass where ${THIS_PASS}`, where)) {
      await runPass(database, provider, pass, {
        webhookUrl: webhookUrl(config, provider.name),
        halted,
        warn: warningTo(log),
        onStep,
      }).catch((error) => warn(log, pass, error));
    }
    await database.rows(`update rowcall.pass set queued_at = null where ${THIS_PASS}`, where);
    // Only this pass, if it is unfinished, and the scans that it makes way for: the rest wait for the schedule.
    await database.rows("select rowcall.queue_passes($1, $2, $3)", where);
  };

  /** A webhook must not overtake what its feed is still catching up on, unless that feed keeps failing. */
  const finishFeed = async ({ database, halted }: Scope, subject: string, log: Logger): Promise<void> => {
    if (!provider.feeds.some(({ name, complete }) => complete && name === subject)) return;
    const pass = { kind: "feed", subject } as const;
    const isBehind = `select began_at is not null and failures < ${FEED_TRIES} from rowcall.pass where ${THIS_PASS}`;
    while (await value(database, isBehind, [provider.name, pass.kind, subject])) {
      if (halted.aborted)
        throw new RetryAfterError(0, "The worker stopped while this webhook was waiting for older ones.");
      await runPass(database, provider, pass, { halted, onStep: () => !halted.aborted }).catch((error) => {
        warn(log, pass, error);
        return sleep(500, halted);
      });
    }
  };

  const backoff = doubling(1000);
  const handler = defineHandler<{ source: string; key: string; task: string }>({
    name: sourceHandlerName(provider.name),
    table: TASKS.name,
    when: ({ row }) => row.source === provider.name,
    order: { by: ["key"] },
    // A source has its own pace and rate limit, and its passes must go on while its webhooks fail.
    brake: false,
    timeoutMs: 30 * 60_000,
    retry: { attempts: 1000, backoffMs: (attempt) => backoff(Math.min(attempt, 9)) },
    async handle({ row }, ctx) {
      const scope = scopeOf(ctx);
      const task: PassName | { notice: Notice } = JSON.parse(row.task);
      if (!("notice" in task)) return runSlice(scope, task, ctx.log);
      await finishFeed(scope, row.key, ctx.log);
      const session = await admitNotice(scope.database, provider, row.key, task.notice, {
        halted: scope.halted,
        warn: warningTo(ctx.log),
      });
      if (!session) return;
      for (const notice of await unseen(session, [task.notice])) await applyNotice(session, notice);
      if (!row.key.startsWith(RETRY_KEY) && !isOfOtherMode(session, task.notice)) await noteWebhook(session);
    },
  });
  return withBuiltIn(handler, {
    internal: true,
    provides: {
      async prepare(sql, options) {
        await describeTables(sql, provider, options);
        await warnIfUnguarding(sql, provider, config, options.logger);
      },
      get relations() {
        return [TASKS, ...relationsOf(provider)];
      },
      statements: async (sql) => [
        ...(await tableStatements(sql, provider)),
        ...(await sqlPortStatements(sql, provider, config)),
      ],
    },
  });
}
