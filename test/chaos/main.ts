// `npm run chaos -- [--events N] [--faults N] [--seed N] [--break-cursor]`
import { parseArgs } from "node:util";
import { chaos } from "./chaos.ts";

const number = (fallback) => ({ type: "string", default: String(fallback) });
const { values } = parseArgs({
  options: {
    events: number(1_000_000),
    faults: number(100),
    seed: number(1),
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
  breakCursor: values["break-cursor"],
  report,
});
console.table(verdicts);
console.log({ seed, seconds: seconds(), ...result });
const { lost, doubled, outOfOrder, invented, workerCrashes } = result;
console.log(`${lost} lost, ${doubled} doubled, ${outOfOrder} keys out of order`);
process.exitCode = lost + doubled + outOfOrder + invented + workerCrashes.length > 0 ? 1 : 0;
