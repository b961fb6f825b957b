import { setTimeout } from "node:timers/promises";

export const PATIENCE_MS = 120_000;

/** Waits for a condition, and ends the run if it takes too long. */
export async function waitFor(what, condition, signal) {
  const deadline = Date.now() + PATIENCE_MS;
  while (!(await condition())) {
    if (Date.now() > deadline) throw new Error(`Waited two minutes for ${what}.`);
    await setTimeout(200, undefined, { signal });
  }
}
