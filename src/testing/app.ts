import { randomUUID } from "node:crypto";
import { readFileSync } from "node:fs";
import pg from "pg";
import { install } from "../commands/install.ts";
import { ignore, RowcallError } from "../core/common/errors.ts";
import { createLogger } from "../core/common/logger.ts";
import { Database, value } from "../core/database/database.ts";
import type { AnyRow } from "../core/handler/define.ts";
import { freePort } from "../embedded/postgres.ts";
import type { Config } from "../project/config.ts";
import { startWorker } from "../start/worker.ts";
import { moveClock } from "./clock.ts";
import { startDatabase } from "./database.ts";
import { addMadeUpEvent, type MadeUpEvent } from "./made-up.ts";

interface TestAppOptions extends Config {
  /** What makes your tables: SQL, the URL of a file of it, or a function that migrates the database at a URL. */
  schema?: string | URL | ((databaseUrl: string) => unknown);
  /** Whether a handler's failure is left for the test to look at, rather than thrown from the wait. Default: false. */
  allowFailures?: boolean;
}

interface Failure {
  handler: string;
  attempt: number;
  message: string;
  stack: string | null;
}

/** Your handlers in a real worker, on a throwaway database. */
export interface TestApp {
  /** Spread it into any function that takes a config. If yours has `api` or `sql`, this has their ports, and the API's token. */
  config: Config & { databaseUrl: string };
  /** Runs SQL, and gives its rows. */
  query(text: string, values?: unknown[]): Promise<AnyRow[]>;
  /** The same, and then waits as `idle` does. */
  change(text: string, values?: unknown[]): Promise<AnyRow[]>;
  /** Waits until the handlers have finished all that is due, and all that this causes. */
  idle(): Promise<void>;
  /** Runs one handler on an event that did not happen, and waits. Resolves to what became of the event. */
  run(handler: string, event: MadeUpEvent): Promise<"handled" | "skipped" | "failed">;
  /** Lets `ms` pass for timers and retries, and waits. With no `ms` they are all due now, as is every source's poll. */
  fastForward(ms?: number): Promise<void>;
  /** The failed attempts so far: of each event, the first and the latest 19. */
  failures(): Promise<Failure[]>;
  /** Where to point a stand-in's webhooks. */
  webhookUrl(source: string): string;
  close(): Promise<void>;
}

/** Starts an embedded Postgres, your schema and a worker. It never uses a database that the config or the environment names. */
export async function startTestApp({
  schema,
  allowFailures = false,
  ...given
}: TestAppOptions = {}): Promise<TestApp> {
  const server = await startDatabase();
  const pool = new pg.Pool({ connectionString: server.url, types: given.pool?.options.types }).on(
    "error",
    ignore,
  );
  const closeDatabase = (): Promise<void> => pool.end().finally(server.close);
  try {
    const port = given.webhooks?.port || (await freePort());
    const webhooks = { port, host: "127.0.0.1", publicUrl: `http://127.0.0.1:${port}` };
    const api = given.api && { ...given.api, port: await freePort(), host: "127.0.0.1", token: randomUUID() };
    const sql = given.sql && { ...given.sql, port: await freePort(), host: "127.0.0.1", tls: undefined };
    const config = {
      logger: createLogger("silent"),
      ...given,
      databaseUrl: server.url,
      pool: undefined,
      listenUrl: undefined,
      admin: undefined,
      webhooks,
      api,
      sql,
    };
    // The schema may refer to synced tables.
    if (config.sources?.length) await install({ ...config, handlers: [], tables: {} });
    if (typeof schema === "function") await schema(server.url);
    else if (schema) await pool.query(schema instanceof URL ? readFileSync(schema, "utf8") : schema);
    const worker = await startWorker({ ...config, pool });
    const database = await Database.open({ pool });

    const query: TestApp["query"] = async (text, values) =>
      [await pool.query(text, values)].flat().at(-1)?.rows ?? [];
    const failuresSince = (since: string): Promise<(Failure & { at: string })[]> =>
      database.rows(
        `select h.name as handler, attempt, message, stack, at::text from rowcall.failure join rowcall.handler h on h.id = handler_id
         where at > $1 order by rowcall.failure.at`,
        [since],
      );
    const failures = async (): Promise<Failure[]> =>
      (await failuresSince("-infinity")).map(({ at: _, ...failure }) => failure);
    let reportedTo = "-infinity";
    const idle = async (): Promise<void> => {
      await worker.idle();
      const fresh = allowFailures ? [] : await failuresSince(reportedTo);
      reportedTo = fresh.at(-1)?.at ?? reportedTo;
      if (fresh[0])
        throw new RowcallError(
          "handler_failed",
          `${fresh[0].handler} failed: ${fresh[0].stack ?? fresh[0].message}`,
        );
    };
    await worker.idle();

    return {
      config,
      query,
      idle,
      failures,
      change: (text, values) => query(text, values).then((rows) => idle().then(() => rows)),
      async run(handler, event) {
        const id = await addMadeUpEvent(database, handler, event);
        await idle();
        const receipt =
          id &&
          (await value(database, "select outcome from rowcall.receipt where $1 = any (event_ids)", [id]));
        return !id || receipt === "s" ? "skipped" : receipt === "h" ? "handled" : "failed";
      },
      async fastForward(ms) {
        // A change that is not yet read has no timer to move.
        await idle();
        if (ms !== undefined) return moveClock(database, ms, idle);
        await query(`select rowcall.bring_forward(null);
          update rowcall.pass set due_at = now() where kind = 'feed' or failures > 0;
          select rowcall.queue_passes(name, null, null) from rowcall.source`);
        await idle();
      },
      webhookUrl: (source) => `${webhooks.publicUrl}/webhooks/${source}`,
      close: () => worker.stop().finally(closeDatabase),
    };
  } catch (error) {
    await closeDatabase();
    throw error;
  }
}
