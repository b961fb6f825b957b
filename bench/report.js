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
