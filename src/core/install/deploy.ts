import type { Definition } from "../handler/resolve.ts";
import type { Registration } from "./registry.ts";

/** Who is installing. Only `rowcall install` is always meant. */
export type Installer = "command" | "starting worker" | "running worker";

/**
 * What to do with a handler whose code has this fingerprint, on this table.
 *
 * Old code cannot tell whether the newer code has crashed or been rolled back, so it only stands in: it runs its
 * own events, and those that only the newer code wants are kept. A rollback takes two deliberate acts, stopping
 * the newer code and starting the old, or else the command.
 */
export function decide(
  current: Registration | undefined,
  { fingerprint, tableId, waits }: { fingerprint: string; tableId: number } & Pick<Definition, "waits">,
  by: Installer,
): "leave" | "register" | "stand in" {
  if (!current) return by === "running worker" ? "leave" : "register";
  const inForce = current.fingerprint === fingerprint;
  if (inForce && !current.keptFor) return current.hasCursor ? "leave" : "register";
  const isOld = inForce || current.formerFingerprints.includes(fingerprint);
  if (by === "command" || !isOld || current.keptFor?.fingerprint === fingerprint) return "register";

  if (!inForce && current.workers > 0) return "leave";
  // One cursor cannot follow two tables, nor keep timers for one definition and run events for the other.
  const moves = current.tableId !== tableId || current.definition.waits !== waits;
  if (by === "starting worker" && (current.stopped || moves)) return "register";
  return inForce || moves ? "leave" : "stand in";
}
