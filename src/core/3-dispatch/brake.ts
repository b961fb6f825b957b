import type { Logger } from "pino";
import { requestedDelay } from "../handler/outcomes.ts";
import type { ResolvedHandler } from "../handler/resolve.ts";
import type { Item } from "./pack.ts";

/**
 * How a probe is chosen: the newest events that have not been tried, the retry that fell due last, or any of the
 * events with the fewest attempts.
 */
export type Way = "new" | "retry" | "any";

/** The right to make a few calls while the brake is on, one after another and each with one event. */
export interface Probe {
  readonly way: Way;
  readonly chosenAt: number;
  readonly mostCalls: number;
  calls: number;
}

/** Probes come this share of the outage's length apart, within these bounds. */
const PACE = { share: 0.1, minMs: 100, maxMs: 30_000 };
/** The time until the next look, when no event was due. */
const LOOK_AGAIN_MS = 500;
/** New events have a pace of their own, which does not slow. Any that is left untried may be healthy. */
const NEW_EVERY_MS = 200;
const NEW_PER_PROBE = 10;
/** How many of the events that arrive together are owed a probe, and the most that may be owed. */
export const NEW_PER_ARRIVAL = 20;
const MAX_NEW = 50;
/**
 * A success shows that the service is up, and so that what failed may be bad rows. They must be got through, or the
 * events among them would starve. So each release makes the brake wait for more keys, until there are so many
 * successes in a row, or no failure for so long.
 */
const DOUBT = { factor: 4, most: 1024, endsAfterSuccesses: 20, endsAfterMs: 60_000 };

/** Decides when one handler's calls in this worker slow to probes, and when the next probe is due. */
export class Brake {
  on = false;
  /** Whether the log has a backlog. A healthy event at its end is found only with the brake on, so then doubt must wait. */
  behind = false;
  /** The ids of the last events to be read while it was on, the newest last. */
  arrivals: string[] = [];
  readonly #after: number;
  readonly #logger: Logger;
  readonly #onChange: () => void;
  /** The keys that have failed since the last success. An event with no key is here by its id. */
  readonly #failed = new Set<number | string>();
  /** When each way was last asked for. Only a probe that is chosen after that answers it. */
  readonly #asked = new Map<Way, number>();
  readonly #dueAt = { new: 0, any: 0 };
  #owedToNew = 0;
  #since = 0;
  #doubt = 1;
  #successes = 0;
  #failedAt = 0;
  /** Whether the last failure asked for a wait, which a bad row does not. */
  #toldToWait = false;
  readonly #probesKill: boolean;

  constructor({ brakeAfter, attempts }: ResolvedHandler, logger: Logger, onChange: () => void) {
    this.#after = brakeAfter;
    this.#probesKill = attempts === 1;
    this.#logger = logger;
    this.#onChange = onChange;
  }

  /** Whether a probe is still to be made for a new event, or because someone asked. */
  get owesProbe(): boolean {
    return this.on && (this.#owedToNew > 0 || this.#asked.size > 0);
  }

  /** Whether an outage may be beginning. New events then go before retries, which could run out before it is known. */
  get suspects(): boolean {
    return !this.on && this.#failed.size > 1 && this.#failed.size < this.#after;
  }

  failed({ key, event }: Item, error: unknown): void {
    const now = performance.now();
    if (!this.on && now - this.#failedAt > DOUBT.endsAfterMs) this.#doubt = 1;
    [this.#failedAt, this.#successes, this.#toldToWait] = [now, 0, requestedDelay(error) !== undefined];
    if (this.on || this.#after === Infinity) return;
    const keys = this.#failed.add(key ?? event.id).size;
    if (keys >= this.#after * (this.behind ? 1 : this.#doubt))
      this.engage(`Calls have failed on ${keys} keys in a row`);
  }

  engage(why: string): void {
    if (this.on || this.#after === Infinity) return;
    this.on = true;
    this.#since = performance.now();
    this.#dueAt.any = this.#since + PACE.minMs;
    this.#owedToNew = NEW_PER_ARRIVAL;
    this.#asked.clear();
    this.#logger.warn(
      { code: "braked" },
      `${why}, so the brake is on: one event at a time is tried until one succeeds.`,
    );
    this.#onChange();
  }

  succeeded(): void {
    if (this.on) this.#doubt = Math.min(this.#doubt * DOUBT.factor, DOUBT.most);
    if (this.#doubt > 1 && ++this.#successes >= DOUBT.endsAfterSuccesses) this.#doubt = 1;
    if (this.on || this.#failed.size > 0) this.release("A call succeeded");
  }

  release(why: string): void {
    this.#failed.clear();
    if (!this.on) return;
    this.on = false;
    this.#logger.info(
      `${why}, so the brake is off after ${((performance.now() - this.#since) / 1000).toFixed(1)} s.`,
    );
    this.#onChange();
  }

  /** So many events are new. `ids` names them, if they are known. */
  arrived(count: number, ids: readonly string[] = []): void {
    this.#owedToNew = Math.min(this.#owedToNew + Math.min(count, NEW_PER_ARRIVAL), MAX_NEW);
    this.arrivals = [...this.arrivals, ...ids.slice(-NEW_PER_ARRIVAL)].slice(-MAX_NEW);
  }

  /** Asks for probes now, since the cause may have been mended. */
  hurry(...ways: Way[]): void {
    if (this.on) for (const way of ways) this.#asked.set(way, performance.now());
  }

  /** The next probe, and the time until it is due. */
  next(): { way: Way; inMs: number; mostCalls: number } {
    const [asked] = this.#asked.keys();
    if (asked) return { way: asked, inMs: 0, mostCalls: 1 };
    const way = this.#owedToNew > 0 && this.#dueAt.new <= this.#dueAt.any ? "new" : "any";
    const several = way === "new" && !this.#toldToWait && !this.#probesKill;
    const mostCalls = several ? Math.min(this.#owedToNew, NEW_PER_PROBE) : 1;
    return { way, inMs: this.#dueAt[way] - performance.now(), mostCalls };
  }

  /** A probe has failed. The next one of its way waits for at least `leastMs`. */
  probed(probe: Probe, leastMs: number): void {
    const [{ way }, now] = [probe, performance.now()];
    this.#answer(probe);
    if (way === "new") {
      this.#owedToNew = Math.max(this.#owedToNew - probe.calls, 0);
      this.#dueAt.new = Math.max(probe.chosenAt + NEW_EVERY_MS, now + leastMs);
    } else {
      const paceMs = Math.min(Math.max((now - this.#since) * PACE.share, PACE.minMs), PACE.maxMs);
      this.#dueAt.any = now + Math.max(paceMs, leastMs);
    }
  }

  /** There was nothing to probe this way. `mayReturn` if jobs are still running, which may hand events back. */
  foundNone(probe: Probe, mayReturn: boolean): void {
    const { way } = probe;
    this.#answer(probe);
    if (way === "new" && !mayReturn) this.#owedToNew = 0;
    else if (way === "new") this.#dueAt.new = performance.now() + NEW_EVERY_MS;
    else if (way === "any") this.#dueAt.any = performance.now() + LOOK_AGAIN_MS;
  }

  #answer({ way, chosenAt }: Probe): void {
    if ((this.#asked.get(way) ?? 0) <= chosenAt) this.#asked.delete(way);
  }
}
