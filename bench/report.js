import { figure, median } from "./stats.js";

const table = (header, rows) =>
  [header, header.map(() => "---"), ...rows].map((cells) => `| ${cells.join(" | ")} |`).join("\n");

const spread = (values) =>
  `${figure(median(values))} (${figure(Math.min(...values))} to ${figure(Math.max(...values))})`;

/** The median of an entry's rounds, in the measure's first column unless another is named. */
export const medianOf =
  ({ measure, rounds }) =>
  (entry, column = measure.columns[0]) =>
    median(rounds[entry].map((round) => round[column]));

export function measureTable({ measure: { title, columns }, rounds }) {
  const rows = Object.entries(rounds).map(([entry, all]) => [
    entry,
    ...columns.map((column) => spread(all.map((round) => round[column]))),
  ]);
  return `### ${title}\n\n${table(["", ...columns], rows)}`;
}

export function targetTable(results) {
  const rows = results
    .flatMap((result) => result.measure.targets(medianOf(result)))
    .map(({ what, value, unit, atLeast, atMost }) => [
      what,
      figure(value) + unit,
      atLeast ? `at least ${atLeast}${unit}` : `at most ${atMost}${unit}`,
      (atLeast ? value >= atLeast : value <= atMost) ? "yes" : "**no**",
    ]);
  return table(["Measure", "Result", "Target", "Met"], rows);
}
