import type pg from "pg";
import type { Logger } from "pino";
import type { CoreConfig } from "../common/config.ts";
import { Alarm } from "../common/time.ts";
import { type Database, value } from "../database/database.ts";
import { checkUrl } from "../database/explain.ts";
import { configOf } from "../database/pools.ts";
import { CONTROL_PAYLOAD } from "./channel.ts";
import { Doorbell } from "./doorbell.ts";
import { Listener, type ListenerOptions } from "./listener.ts";

export interface WakeupOptions {
  database: Database;
  /** The one whose settings its connections copy. */
  pool: pg.Pool;
  config: CoreConfig;
  workerId: string;
  logger: Logger;
  /** Something was written to this table. */
  onWrite(tableId: number): void;
  /** Another process changed something, such as pausing a handler. */
  onSignal(): void;
  /** Looks for work. Resolves to a value that changes whenever an event is captured, and never rejects. */
  poll(): Promise<string | undefined>;
}

/** Between polls while writers are busy, while one holds the doorbell in silence, and without LISTEN. */
const BUSY_MS = 4;
const SILENT_MS = 50;
const DEAF_MS = 250;

/** This many notifications within this time, from more than one writer, means that they queue to commit. */
const CROWD = { notifications: 20, withinMs: 100 };

export function listenConnection(pool: pg.Pool, { listenUrl }: CoreConfig): ListenerOptions["connection"] {
  if (!listenUrl) return configOf(pool);
  checkUrl(listenUrl, "The listen URL");
  return { connectionString: listenUrl };
}

/** Decides when to look for work: on a notification where that is cheap and works, and by polling otherwise. */
export class Wakeups {
  readonly #options: WakeupOptions;
  readonly #listener: Listener;
  readonly #doorbell: Doorbell;
  readonly #alarm = new Alarm();
  #crowded = false;
  #recent = { since: 0, count: 0, firstSender: 0, manySenders: false };

  constructor(options: WakeupOptions) {
    const { database, pool, config, workerId, logger } = options;
    const connection = listenConnection(pool, config);
    this.#options = options;
    this.#doorbell = new Doorbell(connection, workerId);
    this.#listener = new Listener({
      database,
      connection,
      workerId,
      logger,
      onNotification: (payload, sender) => this.#heard(payload, sender),
      onChange: () => this.#alarm.ring(),
    });
  }

  /** Whether writers may be asked to notify. Postgres refuses to prepare a transaction that has notified. */
  static async mayNotify(database: Database, { notify }: CoreConfig, logger: Logger): Promise<boolean> {
    if (notify !== undefined) return notify;
    if (await value(database, "select current_setting('max_prepared_transactions') = '0'")) return true;
    logger.info(
      "This server allows prepared transactions, which NOTIFY would fail, so Rowcall polls. If you use none, set notify: true.",
    );
    return false;
  }

  async run(mayNotify: boolean, stopped: AbortSignal): Promise<void> {
    const { poll, config } = this.#options;
    const pollMs = config.pollMs ?? 1000;
    const listening = this.#listener.run(stopped);
    stopped.addEventListener("abort", () => this.#alarm.ring());

    let tip: string | undefined;
    let quietPolls = 0;
    while (!stopped.aborted) {
      const wantsBell = mayNotify && this.#listener.live && !this.#crowded;
      if (!wantsBell) await this.#doorbell.disarm();
      const armed = wantsBell && (await this.#doorbell.arm());

      const previous = tip;
      tip = await poll();
      quietPolls = tip === previous ? quietPolls + 1 : 0;
      if (this.#crowded && quietPolls >= 3) {
        this.#crowded = false;
        continue;
      }

      const idleMs = this.#listener.live ? SILENT_MS : DEAF_MS;
      const backedOffMs = Math.min(BUSY_MS * 2 ** Math.max(0, quietPolls - 1), idleMs, pollMs);
      await this.#alarm.wait(armed || tip === undefined ? pollMs : backedOffMs);
    }
    await this.#doorbell.disarm();
    this.#doorbell.close();
    await listening;
  }

  #heard(payload: string | undefined, sender: number): void {
    if (payload === undefined || payload === CONTROL_PAYLOAD) {
      if (payload) this.#options.onSignal();
      this.#alarm.ring();
      return;
    }
    this.#options.onWrite(Number(payload));

    const now = performance.now();
    if (now - this.#recent.since > CROWD.withinMs) {
      this.#recent = { since: now, count: 0, firstSender: sender, manySenders: false };
    }
    const recent = this.#recent;
    recent.manySenders ||= sender !== recent.firstSender;
    if (++recent.count >= CROWD.notifications && recent.manySenders && !this.#crowded) {
      this.#crowded = true;
      this.#alarm.ring();
    }
  }
}
