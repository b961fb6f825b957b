import { medianOf } from "./report.js";
import { figure } from "./stats.js";

const [WIDTH, LABEL, BAR, ROW] = [820, 370, 370, 24];

/** An SVG with a panel of bars for each result's first column. */
export function chart(results) {
  const parts = [];
  let y = 0;
  for (const result of results) {
    const bars = Object.keys(result.rounds).map((entry) => [entry, medianOf(result)(entry)]);
    const longest = Math.max(...bars.map(([, value]) => value));
    y += 34;
    parts.push(
      `<text x="16" y="${y}" font-weight="600">${result.measure.title}: ${result.measure.columns[0]}</text>`,
    );
    for (const [entry, value] of bars) {
      const width = Math.max(1, Math.round((BAR * value) / longest));
      y += ROW;
      parts.push(
        `<text x="${LABEL - 8}" y="${y}" text-anchor="end">${entry}</text>`,
        `<rect x="${LABEL}" y="${y - 13}" width="${width}" height="17" rx="2" fill="${entry.startsWith("Rowcall") ? "#3b5bdb" : "#adb5bd"}"/>`,
        `<text x="${LABEL + width + 6}" y="${y}">${figure(value)}</text>`,
      );
    }
  }
  return `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${WIDTH} ${y + 20}" font-family="sans-serif" font-size="13" fill="#212529">
<title>Rowcall and its peers, medians</title>
<rect width="100%" height="100%" fill="#fff"/>
${parts.join("\n")}
</svg>
`;
}
