import type { Registration } from "./registry.ts";

/** Who is installing. Only `rowcall install` is always meant. */
export type Installer = "command" | "starting worker" | "running worker";

export type Action = "leave" | "register" | "stand in";

/**
 * What to do with a handler whose code has this fingerprint. It `moves` if one cursor cannot serve both that code
 * and the installed one.
 *
 * Old code cannot tell whether the newer code has crashed or been rolled back, so it only stands in: it runs its
 * own events, and those that only the newer code wants are kept. A rollback takes two deliberate acts, stopping
 * the newer code and starting the old, or else the command.
 */
export function decide(
  current: Registration | undefined,
  { fingerprint, moves }: { fingerprint: string; moves: boolean },
  by: Installer,
): Action {
  if (!current) return by === "running worker" ? "leave" : "register";
  const inForce = current.fingerprint === fingerprint;
  if (inForce && !current.keptFor) return current.hasCursor ? "leave" : "register";
  const isOld = inForce || current.formerFingerprints.includes(fingerprint);
  if (by === "command" || !isOld || current.keptFor?.fingerprint === fingerprint) return "register";

  if (!inForce && current.workers > 0) return "leave";
  if (by === "starting worker" && (current.stopped || moves)) return "register";
  return inForce || moves ? "leave" : "stand in";
}
