import { printable } from "../../core/common/logger.ts";

/** Prints a line. Control characters, which may have come from a row, are shown as escapes. */
export function print(text = ""): void {
  process.stdout.write(`${printable(text)}\n`);
}

export function printError(text: string): void {
  process.stderr.write(`${printable(text)}\n`);
}

export function printJson(value: unknown): void {
  print(JSON.stringify(value, (_key, item) => (typeof item === "bigint" ? String(item) : item), 2));
}

export const count = (n: number, noun: string, plural = `${noun}s`): string =>
  `${n.toLocaleString("en")} ${n === 1 ? noun : plural}`;

export function duration(seconds: number): string {
  if (seconds < 1) return `${Math.round(seconds * 1000)}ms`;
  if (seconds < 120) return `${Math.round(seconds)}s`;
  if (seconds < 7200) return `${Math.round(seconds / 60)}m`;
  return seconds < 172_800 ? `${Math.round(seconds / 3600)}h` : `${Math.round(seconds / 86_400)}d`;
}

/** Prints aligned columns, with numbers to the right. */
export function printTable(header: string[], rows: (string | number)[][]): void {
  const text = (cell: string | number): string =>
    typeof cell === "number" ? cell.toLocaleString("en") : printable(cell).replace(/[\n\t]+/g, " ");
  const widths = header.map((title, at) =>
    rows.reduce((widest, row) => Math.max(widest, text(row[at] ?? "").length), title.length),
  );
  const numeric = header.map((_, at) => typeof rows[0]?.[at] === "number");
  for (const row of [header, ...rows]) {
    const cells = row.map((cell, at) => text(cell)[numeric[at] ? "padStart" : "padEnd"](widths[at] ?? 0));
    print(cells.join("  ").trimEnd());
  }
}

/** One line on standard error that is redrawn on a terminal, and repeated now and then elsewhere. */
export class Progress {
  #shownAt = -Infinity;

  bar(done: number, total: number): void {
    const share = total > 0 ? Math.min(1, done / total) : 1;
    const bar = "█".repeat(Math.round(share * 30)).padEnd(30, "░");
    this.show(
      `${bar} ${Math.floor(share * 100)}%  ${done.toLocaleString("en")} of ${total.toLocaleString("en")}`,
      share === 1,
    );
  }

  show(text: string, always = false): void {
    if (process.stderr.isTTY) {
      process.stderr.write(`\r\x1b[K${printable(text)}`);
    } else if (always || performance.now() - this.#shownAt > 5000) {
      printError(text);
      this.#shownAt = performance.now();
    }
  }

  end(): void {
    if (process.stderr.isTTY) process.stderr.write("\r\x1b[K");
  }
}
