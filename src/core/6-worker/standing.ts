import type { Slots } from "../5-execute/slots.ts";

/** What a heartbeat learns of a handler as it is installed. */
export interface Installed {
  id: number;
  fingerprint: string;
  paused: boolean;
  /** Whether this definition stands in for a newer one. */
  standingIn: boolean;
  /** Whether it has ever had a worker. */
  served: boolean;
  /** Whether its last workers had the brake on. */
  braked: boolean;
  /** Whether it has lost its workers, or only stands in for this worker's definition. */
  abandoned: boolean;
}

/** Follows whether one handler's definition in this worker is the installed one, and opens its slots only if so. */
export class Standing {
  /** Whether another definition is installed, and has been abandoned. */
  abandoned = false;
  readonly slots: Slots;
  #state: "in force" | "standing in" | "replaced" = "in force";
  /** Since when the definition that replaced this one has waited for its first worker. */
  #awaitedSince: number | undefined;
  #starting = true;

  constructor(slots: Slots) {
    this.slots = slots;
  }

  /** Returns whether this definition should take over. */
  follow(installed: Installed | undefined, leaseMs: number): boolean {
    const { registration, logger, stopping } = this.slots.context;
    const current = installed?.fingerprint === registration.fingerprint;
    // Or each restart in an outage would use up attempts before it found out.
    if (this.#starting && installed?.braked)
      this.slots.brake.engage("Calls were failing when this worker started");
    this.#starting = false;
    this.slots.open = current && !installed.paused && !stopping.aborted;
    this.abandoned = !current && installed?.abandoned === true;

    const state = !current ? "replaced" : installed.standingIn ? "standing in" : "in force";
    if (state !== this.#state && state === "standing in") {
      logger.warn(
        "No worker is left for the newer definition of this handler, so this one stands in. Events that only the newer one wants are set aside, and hold up their keys. If it is not coming back, run `rowcall install` with this code.",
      );
    } else if (state !== this.#state && state === "replaced") {
      logger.warn(
        installed
          ? "Another definition of this handler is installed, so this worker leaves its events to the workers that have it."
          : "This handler has been removed from the database. Restart the worker to install it again.",
      );
    }
    this.#state = state;

    // New code may crash between its install and its first heartbeat.
    const now = performance.now();
    this.#awaitedSince = !current && installed?.served === false ? (this.#awaitedSince ?? now) : undefined;
    return this.abandoned || now - (this.#awaitedSince ?? now) > leaseMs;
  }
}
