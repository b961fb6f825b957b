// The releases of the handler `deployed`, by number. They widen `on`, widen `columns`, and narrow both again.

const KINDS = [["insert"], ["insert", "a"], ["insert", "a", "b"]];
/** No one writes these columns. Naming some makes a definition new, though it wants the same changes. */
const SPARE = ["x", "y", "z"];

/** The changes to `gauge` that a release wants: inserts, and updates of these columns. */
export const kindsOf = (release) => KINDS[release % KINDS.length];

export function optionsOf(release) {
  const columns = kindsOf(release).slice(1);
  if (columns.length === 0) return { on: ["insert"] };
  // Every other lap repeats the one before, so that some deploys are rollbacks.
  const laps = Math.floor(release / KINDS.length / 2);
  return { on: ["insert", "update"], columns: [...columns, ...SPARE.filter((_, bit) => (laps >> bit) & 1)] };
}

/** Whether an earlier release had the same definition, so that only `rowcall install` brings it back. */
export const isRollback = (release) =>
  Array.from({ length: release }, (_, earlier) => JSON.stringify(optionsOf(earlier))).includes(
    JSON.stringify(optionsOf(release)),
  );
