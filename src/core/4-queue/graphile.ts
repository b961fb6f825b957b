// All of Rowcall's TypeScript that knows of graphile-worker. sql/functions/4-queue/graphile.sql has the SQL.
import { EventEmitter } from "node:events";
import {
  Logger,
  runMigrations,
  runTaskList,
  type Task,
  type WorkerEvents,
  type WorkerPool,
} from "graphile-worker";
import pg from "pg";
import { ignore, messageOf, RowcallError } from "../common/errors.ts";
import { within } from "../common/time.ts";
import { type Database, type Sql, value } from "../database/database.ts";
import { explainQuery } from "../database/explain.ts";
import { begin } from "../database/settings.ts";

/** Rowcall's own copy of graphile-worker's schema. An application's copy is never touched. */
export const QUEUE_SCHEMA = "rowcall_jobs";

const COMMON = { schema: QUEUE_SCHEMA, logger: new Logger(() => ignore), noHandleSignals: true };

/** Where graphile-worker announces a breaking migration. Every runner in the database stops, whatever its schema. */
const MIGRATION_CHANNEL = "worker:migrate";

const DROP_QUEUE = `drop schema ${QUEUE_SCHEMA} cascade`;

/**
 * Whether graphile-worker would fail on its schema, or take it for whole when it is not. A dump without rows has
 * the tables and no record of the migrations that made them. Since migration 17, `jobs` is a view of all the rest.
 */
export async function isQueueBroken(sql: Sql): Promise<boolean> {
  const has = (name: string): string =>
    `exists (select from pg_class where relnamespace = to_regnamespace('${QUEUE_SCHEMA}') and relname = '${name}')`;
  const hasFunctions = `(select count(distinct proname) = 4 from pg_proc where pronamespace = to_regnamespace('${QUEUE_SCHEMA}')
    and proname in ('add_jobs', 'complete_jobs', 'reschedule_jobs', 'force_unlock_workers'))`;
  const [found] = await sql.rows<{ migrations: boolean; jobs: boolean }>(
    `select ${has("migrations")} as migrations, ${has("jobs")} as jobs`,
  );
  if (!found?.migrations) return found?.jobs === true;
  return value(
    sql,
    `select case when max(id) is null then ${has("jobs")} else max(id) >= 18 and not (${has("jobs")} and ${hasFunctions}) end
     from ${QUEUE_SCHEMA}.migrations`,
  );
}

/** Nothing is lost with it, since its jobs can be made again from rowcall.job. */
export async function dropBrokenQueue(sql: Sql): Promise<void> {
  if (await isQueueBroken(sql)) await sql.rows(DROP_QUEUE);
}

/**
 * Has graphile-worker check and migrate its schema, and resolves to the statements that changed it. In a dry run
 * they are rolled back. Either way its announcement is left out, which would stop the application's own workers.
 */
export async function migrateQueue(database: Database, { dryRun = false } = {}): Promise<string[]> {
  const statements: string[] = [];
  const first = dryRun && (await isQueueBroken(database)) ? [DROP_QUEUE] : [];
  const reserved = database.reserve("install", 1);
  let begun = false;
  reserved.pool.on("connect", (client) => {
    const send = client.query.bind(client);
    const query = async (given: string | pg.QueryConfig, more?: unknown[]): Promise<unknown> => {
      const { text, values = [] } = typeof given === "string" ? { text: given, values: more } : given;
      if (values[0] === MIGRATION_CHANNEL) return;
      if (/^(begin|commit|rollback)$/i.test(text))
        return dryRun || send(text === "begin" ? begin(undefined) : text);
      // Its first look at the schema fails if there is none, which spoils a transaction.
      if (dryRun && statements.length === 0)
        await send(begun ? "rollback to start" : [begin(undefined), ...first, "savepoint start"].join("; "));
      begun = true;
      const result = await send(text, values);
      const inline = (_: string, n: string): string => {
        const value = values[Number(n) - 1];
        return pg.escapeLiteral(Array.isArray(value) ? `{${value}}` : `${value}`);
      };
      if (result.command !== "SELECT")
        statements.push(values.length > 0 ? text.replace(/\$(\d+)/g, inline) : text);
      return result;
    };
    Object.assign(client, { query });
  });
  const { exitCode } = process;
  try {
    await runMigrations({ ...COMMON, pgPool: reserved.pool });
    return [...first, ...statements];
  } catch (cause) {
    // It sets the exit code when it finds its schema too new, which is for the application to decide.
    if (process.exitCode === exitCode) throw explainQuery(cause);
    process.exitCode = exitCode;
    throw new RowcallError("schema_too_new", `${messageOf(cause)} Upgrade the graphile-worker package.`, {
      cause,
    });
  } finally {
    await reserved.close();
  }
}

/** A job that graphile-worker has locked for this worker. */
export interface Delivery {
  jobId: string;
  queueId: string;
  runner: string;
  firstRun: boolean;
}

/** Asks for up to `count` of a handler's jobs. graphile-worker completes one if `run` resolves, and else retries it. */
export interface Request {
  handlerId: number;
  count: number;
  run(delivery: Delivery): Promise<void>;
}

/** Names a handler's task, and a flag that its jobs have. */
const taskOf = (handlerId: number): string => `handler_${handlerId}`;

/** Longer than a query may take. graphile-worker itself would go on retrying some errors for hours. */
const FETCH_MS = 30_000;

/**
 * graphile-worker's loop, for the jobs of all of a worker's handlers.
 *
 * It has one concurrency for them all, so each handler's own comes from `forbiddenFlags`. Each fetch waits there
 * until some handler asks for a job, and is then forbidden the jobs of all the others.
 */
export class Runner {
  /** The name under which it locks jobs. */
  readonly id: string;
  readonly #workerPool: WorkerPool;
  readonly #tasks: string[];
  readonly #running = new Set<Promise<void>>();
  /** Fetches that wait for their flags, and flags that wait for a fetch. */
  readonly #fetches: ((flags: string[]) => void)[] = [];
  readonly #flags: string[][] = [];
  #current: { requests: readonly Request[]; unanswered: number; error?: unknown; end(): void } | undefined;
  #started = 0;
  #stopping = false;

  /** `onStopping` is called once, whether it was asked to stop or gave up by itself. */
  constructor(
    database: Database,
    handlerIds: readonly number[],
    concurrency: number,
    onStopping: (runner: Runner) => void,
  ) {
    const events: WorkerEvents = new EventEmitter();
    events.on("worker:getJob:empty", () => this.#answered(1));
    events.on("worker:getJob:error", ({ error }) => this.#answered(1, error));
    // It has no need to listen: dispatchers know of new jobs, and any migration that it hears of is the application's.
    events.on("pool:listen:success", ({ client }) => {
      if (database.direct) client.once("drain", () => client.query("unlisten *").catch(ignore));
    });
    events.once("pool:gracefulShutdown", () => {
      this.#stopping = true;
      // Flags that are left will never be used. Fetches that wait must go ahead for it to end, and will find nothing.
      if (this.#current) this.#current.unanswered += this.#fetches.length;
      this.#answered(this.#flags.splice(0).length);
      for (const fetch of this.#fetches.splice(0)) fetch(this.#tasks);
      queueMicrotask(() => onStopping(this));
    });

    this.#tasks = handlerIds.map(taskOf);
    this.#workerPool = runTaskList(
      {
        ...COMMON,
        concurrency,
        events,
        forbiddenFlags: () =>
          new Promise((fetch) => {
            this.#fetches.push(fetch);
            this.#startFetches();
          }),
        pollInterval: 1,
        noPreparedStatements: !database.direct,
        // Unless these are batched, an error in completing or failing a job is an unhandled rejection.
        preset: { worker: { completeJobBatchDelay: 20, failJobBatchDelay: 0 } },
      },
      Object.fromEntries(handlerIds.map((id) => [taskOf(id), this.#taskFor(id)])),
      database.pool,
    );
    this.#workerPool.promise.catch(ignore);
    this.id = this.#workerPool.id;
  }

  /** Makes a fetch for each job that is asked for, and resolves to how many started. Only one call may be under way. */
  async fetch(requests: readonly Request[]): Promise<number> {
    const startedBefore = this.#started;
    for (const { handlerId, count } of requests) {
      this.#flags.push(...Array(count).fill(this.#tasks.filter((task) => task !== taskOf(handlerId))));
    }
    const answered = new Promise<true>((resolve) => {
      this.#current = { requests, unanswered: this.#flags.length, end: () => resolve(true) };
    });
    this.#startFetches();
    const error = (await within(FETCH_MS, answered))
      ? this.#current?.error
      : new Error("the queue did not answer");
    this.#current = undefined;
    if (error) throw error;
    return this.#started - startedBefore;
  }

  /** Resolves when its jobs have ended. */
  async stop(): Promise<void> {
    if (!this.#stopping) Promise.resolve(this.#workerPool.gracefulShutdown()).catch(ignore);
    do await Promise.allSettled(this.#running);
    while (this.#running.size > 0);
    // After a failure to complete a job, graphile-worker may never report that it has ended.
    await within(2000, this.#workerPool.promise);
  }

  #startFetches(): void {
    while (this.#fetches.length > 0 && this.#flags.length > 0)
      this.#fetches.pop()?.(this.#flags.shift() ?? []);
  }

  #answered(fetches: number, error?: unknown): void {
    if (!this.#current) return;
    this.#current.error ??= error;
    this.#current.unanswered -= fetches;
    if (this.#current.unanswered === 0) this.#current.end();
  }

  #taskFor(handlerId: number): Task {
    return (payload, { job }) => {
      const request = this.#current?.requests.find((request) => request.handlerId === handlerId);
      if (!request) throw new Error("this job arrived after its worker had stopped waiting for it");
      const jobId = String((payload as { job?: string } | null)?.job);
      const run = request.run({ jobId, queueId: job.id, runner: this.id, firstRun: job.attempts === 1 });
      this.#running.add(run);
      this.#started++;
      this.#answered(1);
      return run.finally(() => this.#running.delete(run));
    };
  }
}
