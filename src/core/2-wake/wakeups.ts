import { Alarm, sleep } from "../common/time.ts";
import type { WorkerContext } from "../context.ts";
import { value } from "../database/database.ts";
import { CONTROL_PAYLOAD } from "./channel.ts";
import { Crowd } from "./crowd.ts";
import { Doorbell } from "./doorbell.ts";
import { listen } from "./listener.ts";

export interface Wakeable {
  queue: { quickestFetchMs: number };
  /** Something was written to this table. */
  onWrite(tableId: number): void;
  /** Another process changed something, such as pausing a handler. */
  onSignal(): void;
  /** Looks for work. Resolves to the id of the last event that was captured, and never rejects. */
  poll(): Promise<string | undefined>;
}

/** Between polls while writers are busy, while one holds the doorbell in silence, and without LISTEN. */
const BUSY_MS = 4;
const SILENT_MS = 50;
const DEAF_MS = 250;

/** Whether writers may be asked to notify. Postgres refuses to prepare a transaction that has notified. */
export async function mayNotify({ sql, config: { notify }, logger }: WorkerContext): Promise<boolean> {
  if (notify !== undefined) return notify;
  if (await value(sql, "select current_setting('max_prepared_transactions') = '0'")) return true;
  logger.info(
    "This server allows prepared transactions, which NOTIFY would fail, so Rowcall polls. If you use none, set notify: true.",
  );
  return false;
}

/** Until the worker stops, has it look for work: on a notification where that is cheap and works, and else by polling. */
export async function keepWaking(context: WorkerContext, notify: boolean, worker: Wakeable): Promise<void> {
  const { config, logger, stopping } = context;
  const doorbell = new Doorbell(context);
  const alarm = new Alarm(stopping);
  const crowd = new Crowd(() => worker.queue.quickestFetchMs);
  let live = false;

  const heard = (payload: string | undefined, sender: number): void => {
    if (payload === CONTROL_PAYLOAD || payload === undefined) {
      if (payload) worker.onSignal();
      alarm.ring();
      return;
    }
    worker.onWrite(Number(payload));
    if (crowd.heard(sender)) alarm.ring();
  };

  const keepListening = async (): Promise<void> => {
    let warned = false;
    for (let failures = 0; !stopping.aborted; failures++) {
      const onLive = (): void => {
        if (warned) logger.info("LISTEN is working again.");
        [live, warned, failures] = [true, false, 0];
        alarm.ring();
      };
      const { code, message } = await listen(context, onLive, heard);
      if (live) alarm.ring();
      if (!warned && !stopping.aborted)
        logger.warn({ code }, `${message} Events are delivered by polling meanwhile.`);
      [live, warned] = [false, true];
      await sleep(Math.min(100 * 2 ** failures, code === "listen_deaf" ? 60_000 : 5000), stopping);
    }
  };

  const keepPolling = async (): Promise<void> => {
    const pollMs = config.pollMs ?? 1000;
    let tip: string | undefined;
    for (let quietPolls = 0; !stopping.aborted; ) {
      const wantsBell = notify && live && !crowd.present;
      if (!wantsBell) await doorbell.disarm();
      const armed = wantsBell && (await doorbell.arm());

      const previous = tip;
      tip = await worker.poll();
      quietPolls = tip === previous ? quietPolls + 1 : 0;
      if (crowd.present && tip !== undefined) {
        crowd.polled(Number(tip));
        if (!crowd.present) continue;
      }
      const backedOffMs = Math.min(
        BUSY_MS * 2 ** Math.max(0, quietPolls - 1),
        live ? SILENT_MS : DEAF_MS,
        pollMs,
      );
      await alarm.wait(armed || tip === undefined ? pollMs : backedOffMs);
    }
    await doorbell.disarm();
    doorbell.close();
  };

  await Promise.all([keepListening(), keepPolling()]);
}
