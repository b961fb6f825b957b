import { createHash } from "node:crypto";

/** A repeatable source of whole numbers below a bound. */
export function seeded(seed) {
  let count = 0;
  return (bound) => createHash("sha256").update(`${seed}:${count++}`).digest().readUInt32BE() % bound;
}
