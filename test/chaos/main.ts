// `npm run chaos -- [--events N] [--faults N] [--seed N] [--awkward] [--only WORD] [--break-cursor]`
// `--only` deals just the faults that have the word in their name.
import { parseArgs } from "node:util";
import { chaos } from "./chaos.ts";
import { MAX_CONNECTIONS, problemsOf } from "./checker.ts";

const number = (fallback) => ({ type: "string", default: String(fallback) });
const { values } = parseArgs({
  options: {
    events: number(1_000_000),
    faults: number(200),
    seed: number(1),
    awkward: { type: "boolean" },
    only: { type: "string" },
    "break-cursor": { type: "boolean" },
  },
});
const [events, faults, seed] = [values.events, values.faults, values.seed].map(Number);
if (![events, faults, seed].every((given) => Number.isInteger(given) && given >= 0)) {
  throw new Error("--events, --faults and --seed take whole numbers.");
}
for (const signal of ["SIGINT", "SIGTERM"]) process.on(signal, () => process.exit(1));

const startedAt = Date.now();
const seconds = () => Math.round((Date.now() - startedAt) / 1000);
let shownAt = 0;
const report = (state) => {
  if (seconds() - shownAt < 15) return;
  shownAt = seconds();
  console.log(`${shownAt} s: ${state.written} written, ${state.pending} pending, ${state.faults} faults`);
};

const { verdicts, ...result } = await chaos({
  events,
  faults,
  seed,
  awkward: values.awkward,
  only: values.only,
  breakCursor: values["break-cursor"],
  report,
});
console.table(verdicts);
console.log({ seed, seconds: seconds(), ...result });
console.log(`A worker had at most ${result.peakConnections} connections, of ${MAX_CONNECTIONS} allowed.`);
const problems = problemsOf(result);
console.log(problems.length > 0 ? `Failed: ${problems.join(", ")}.` : "Passed.");
process.exitCode = problems.length > 0 ? 1 : 0;
