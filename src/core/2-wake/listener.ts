import { once } from "node:events";
import pg from "pg";
import { codeOf, ignore, messageOf, RowcallError } from "../common/errors.ts";
import { sleep, within } from "../common/time.ts";
import type { WorkerContext } from "../context.ts";
import { value } from "../database/database.ts";
import { explainConnection } from "../database/explain.ts";
import { CHANNEL, listenConnection } from "./channel.ts";

const PROBE_EVERY_MS = 10_000;
const PROBE_WAIT_MS = 5000;

type Listening = Pick<WorkerContext, "database" | "sql" | "config" | "workerId" | "stopping">;

/** A listener is always idle, so a limit on idleness is lifted at the login. */
async function loginOptions(
  { database, sql, config }: Listening,
  { options }: pg.ClientConfig,
): Promise<string | undefined> {
  const isLimited = "select reset_val <> '0' from pg_settings where name = 'idle_session_timeout'";
  // A pooler would refuse it.
  if (!(database.direct || config.listenUrl) || !(await value(sql, isLimited).catch(ignore))) return options;
  return `${options ?? process.env.PGOPTIONS ?? ""} -c idle_session_timeout=0`;
}

/**
 * Listens on one connection until it fails or the worker stops, and resolves to why it failed.
 *
 * It proves that LISTEN works by notifying itself through another connection. Nothing less would show a pooler
 * that accepts LISTEN and delivers nothing, or a proxy that has begun to drop bytes.
 */
export async function listen(
  context: Listening,
  onLive: () => void,
  onNotification: (payload: string | undefined, senderPid: number) => void,
): Promise<RowcallError> {
  const { sql, workerId, stopping } = context;
  const { config, destroy } = listenConnection(context, "listener");
  const options = await loginOptions(context, config);
  if (stopping.aborted) return new RowcallError("listen_lost", "The worker is stopping.");
  const client = new pg.Client({ ...config, options, keepAlive: true });
  const broken = new AbortController();
  let cause: unknown;
  const end = (): void => {
    broken.abort();
    client.end().catch(ignore);
    destroy();
  };
  stopping.addEventListener("abort", end);
  client.on("error", end);
  const probeChannel = `${CHANNEL}_${workerId}`;
  let onProbe = ignore;
  client.on("notification", ({ channel, payload, processId }) => {
    if (channel === CHANNEL) onNotification(payload || undefined, processId);
    else if (channel === probeChannel) onProbe();
  });

  // pg never settles what it is doing when it is told to end.
  const ended = once(broken.signal, "abort").then(() => false);
  const failed = (error: unknown): false => {
    cause ??= error;
    return false;
  };
  const works = (step: Promise<unknown>): Promise<boolean | undefined> =>
    within(PROBE_WAIT_MS, Promise.race([step.then(() => true, failed), ended]));
  const listenTo = (channel: string): Promise<boolean | undefined> =>
    works(client.query(`listen ${pg.escapeIdentifier(channel)}`));
  let deaf = false;
  const probe = async (): Promise<boolean> => {
    const heard = new Promise<void>((resolve) => {
      onProbe = resolve;
    });
    if (!(await works(sql.rows("select pg_notify($1, '')", [probeChannel])))) return false;
    const answer = await works(heard);
    deaf = answer === undefined;
    return answer === true;
  };

  try {
    await Promise.race([client.connect(), ended]);
    if ((await listenTo(probeChannel)) && (await probe()) && (await listenTo(CHANNEL))) {
      onLive();
      do await sleep(PROBE_EVERY_MS, broken.signal);
      while (!broken.signal.aborted && (await probe()));
    } else if (deaf) {
      return new RowcallError(
        "listen_deaf",
        "LISTEN is not getting through, as happens behind a pooler in transaction mode such as PgBouncer. For instant delivery, set ROWCALL_LISTEN_URL to a direct connection.",
      );
    }
    return new RowcallError(
      "listen_lost",
      `The LISTEN connection was lost${codeOf(cause) ? `: ${messageOf(cause)}` : ""}.`,
    );
  } catch (error) {
    return explainConnection(error, config);
  } finally {
    stopping.removeEventListener("abort", end);
    end();
  }
}
