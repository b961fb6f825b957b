import { Socket } from "node:net";
import type pg from "pg";
import type { WorkerContext } from "../context.ts";
import { configOf } from "../database/pools.ts";
import { checkUrl } from "../database/url.ts";

/** The NOTIFY channel. A payload is a table's id, or empty for "look at everything", or this one. */
export const CHANNEL = "rowcall";
export const CONTROL_PAYLOAD = "control";

/** Has running workers reread their handlers' state now, rather than at their next heartbeat. */
export const SIGNAL_WORKERS = `select pg_notify('${CHANNEL}', '${CONTROL_PAYLOAD}')`;

/** The settings for a connection past any pooler, and a way to destroy it. Ending a half-open one would wait for ever. */
export function listenConnection(
  { database, config: { listenUrl }, workerId }: Pick<WorkerContext, "database" | "config" | "workerId">,
  purpose: string,
): { config: pg.ClientConfig; destroy(): void } {
  if (listenUrl) checkUrl(listenUrl, "The listen URL");
  const config: pg.ClientConfig = listenUrl ? { connectionString: listenUrl } : configOf(database.pool);
  const sockets: Socket[] = [];
  const stream = (): Socket => {
    sockets.push((config.stream?.() as Socket | undefined) ?? new Socket());
    return sockets.at(-1) as Socket;
  };
  return {
    config: {
      ...config,
      application_name: `rowcall ${purpose} ${workerId}`,
      connectionTimeoutMillis: 10_000,
      stream,
    },
    destroy: () => {
      for (const socket of sockets) socket.destroy();
    },
  };
}
