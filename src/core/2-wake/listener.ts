import { once } from "node:events";
import { Socket } from "node:net";
import type pg from "pg";
import pgListen from "pg-listen";
import type { Logger } from "pino";
import { ignore, RowcallError } from "../common/errors.ts";
import { sleep } from "../common/time.ts";
import type { Database } from "../database/database.ts";
import { explainConnection } from "../database/explain.ts";
import { CHANNEL } from "./channel.ts";

export interface ListenerOptions {
  database: Database;
  connection: pg.ClientConfig;
  workerId: string;
  logger: Logger;
  /** `payload` is a table's id, or undefined for "look at everything". */
  onNotification(payload: string | undefined, senderPid: number): void;
  /** Called when `live` changes. */
  onChange(): void;
}

const PROBE_EVERY_MS = 10_000;
const PROBE_WAIT_MS = 5000;

const createSubscriber = pgListen.default ?? pgListen;

/** A config whose sockets can be destroyed. Ending a half-open connection politely would wait for ever. */
export function withOwnSockets(config: pg.ClientConfig): { config: pg.ClientConfig; destroy(): void } {
  const sockets: { destroy(): void }[] = [];
  const stream = (): Socket => {
    const socket = (config.stream?.() as Socket | undefined) ?? new Socket();
    sockets.push(socket);
    return socket;
  };
  return {
    config: { ...config, connectionTimeoutMillis: 10_000, stream },
    destroy: () => {
      for (const socket of sockets) socket.destroy();
    },
  };
}

/**
 * Keeps a LISTEN connection, and proves that it works by notifying it through the pool. Nothing less
 * would show a pooler that accepts LISTEN and delivers nothing, or a proxy that has begun to drop bytes.
 */
export class Listener {
  live = false;
  readonly #options: ListenerOptions;

  constructor(options: ListenerOptions) {
    this.#options = options;
  }

  async run(stopped: AbortSignal): Promise<void> {
    const { logger, onChange } = this.#options;
    let warned = false;
    for (let failures = 0; !stopped.aborted; failures++) {
      const problem = await this.listen(stopped, () => {
        if (warned) logger.info("LISTEN is working again.");
        [this.live, warned, failures] = [true, false, 0];
        onChange();
        return true;
      });
      const wasLive = this.live;
      this.live = false;
      if (stopped.aborted || !problem) return;
      if (wasLive) onChange();
      if (!warned)
        logger.warn({ code: problem.code }, `${problem.message} Events are delivered by polling meanwhile.`);
      warned = true;
      const longestWaitMs = problem.code === "listen_deaf" ? 60_000 : 5000;
      await sleep(Math.min(100 * 2 ** failures, longestWaitMs), stopped);
    }
  }

  /** Listens on one connection until it fails, and returns why, or until `onLive` returns false. */
  async listen(stopped: AbortSignal, onLive: () => boolean): Promise<RowcallError | undefined> {
    const { database, connection, workerId, onNotification } = this.#options;
    const sockets = withOwnSockets({ ...connection, application_name: `rowcall listener ${workerId}` });
    // Reconnecting is left to `run`: pg-listen's own attempts cannot be stopped once they have begun.
    const subscriber = createSubscriber(sockets.config, {
      retryLimit: 1,
      paranoidChecking: false,
      parse: String,
    });
    const broken = new AbortController();
    const end = (): void => {
      broken.abort();
      subscriber.close().catch(ignore);
      sockets.destroy();
    };
    stopped.addEventListener("abort", end);
    subscriber.events.on("error", end);
    subscriber.events.on("notification", ({ channel, payload, processId }) => {
      if (channel === CHANNEL) onNotification(payload, processId);
    });

    const probeChannel = `${CHANNEL}_${workerId}`;
    let silent = false;
    const watchdog = setTimeout(() => {
      silent = true;
      end();
    }, PROBE_EVERY_MS + PROBE_WAIT_MS);
    const probe = async (): Promise<void> => {
      const heard = once(subscriber.notifications as NodeJS.EventEmitter, probeChannel, {
        signal: broken.signal,
      });
      const sent = database.rows("select pg_notify($1, '')", [probeChannel]);
      const late = sent.then(() => sleep(PROBE_WAIT_MS, broken.signal)).then(() => "late" as const);
      silent = (await Promise.race([heard, late])) === "late" && !broken.signal.aborted;
      if (silent) throw new Error("no answer to the probe");
      watchdog.refresh();
    };

    let connected = false;
    let proven = false;
    try {
      // pg never settles a connection attempt that it is told to end.
      await Promise.race([subscriber.connect(), once(broken.signal, "abort")]);
      broken.signal.throwIfAborted();
      connected = true;
      await subscriber.listenTo(probeChannel);
      await probe();
      await subscriber.listenTo(CHANNEL);
      proven = true;
      if (!onLive()) return undefined;
      for (;;) {
        await sleep(PROBE_EVERY_MS, broken.signal);
        await probe();
      }
    } catch (error) {
      if (!connected) return explainConnection(error, connection);
      if (proven || !silent) return new RowcallError("listen_lost", "The LISTEN connection was lost.");
      return new RowcallError(
        "listen_deaf",
        "LISTEN is not getting through, as happens behind a pooler in transaction mode such as PgBouncer. For instant delivery, set ROWCALL_LISTEN_URL to a direct connection.",
      );
    } finally {
      clearTimeout(watchdog);
      stopped.removeEventListener("abort", end);
      end();
    }
  }
}
