import { createInterface, type Interface } from "node:readline";
import { Writable } from "node:stream";
import { sleep } from "../../core/common/time.ts";

const CLEAR_LINE = "\r\x1b[K";
/** A paste comes in pieces, and is taken to be over after this long without one. */
const PASTE_GAP_MS = 200;

/** Makes each line that this process prints take the prompt's place, and then calls `redraw` to bring that back. */
export function printOverPrompt(redraw: () => void): void {
  let atLineStart = true;
  for (const stream of [process.stdout, process.stderr].filter(({ isTTY }) => isTTY)) {
    const write = stream.write.bind(stream) as (...args: unknown[]) => boolean;
    stream.write = (chunk: string | Uint8Array, ...more: unknown[]): boolean => {
      if (chunk.length === 0) return write(chunk, ...more);
      if (atLineStart) write(CLEAR_LINE);
      atLineStart = typeof chunk === "string" ? chunk.endsWith("\n") : chunk.at(-1) === 10;
      const written = write(chunk, ...more);
      if (atLineStart) redraw();
      return written;
    };
  }
}

/** A line to type on, kept below the logs of this process and of the worker's. */
export class Terminal {
  readonly lines: Interface;
  closed = false;
  #inputs = 0;

  constructor() {
    // Where the logs go to a file or a pipe, the terminal edits the line itself.
    const terminal = process.stdout.isTTY === true;
    const screen = terminal ? process.stdout : process.stderr;
    const draw = screen.write.bind(screen);
    const output = new Writable({
      write(chunk, _encoding, done) {
        draw(chunk);
        done();
      },
    });
    Object.defineProperty(output, "columns", { get: () => screen.columns });
    this.lines = createInterface({ input: process.stdin, output, terminal, prompt: "", historySize: 500 });
    this.lines.on("close", () => {
      this.closed = true;
      if (terminal) draw(CLEAR_LINE);
    });
    // readline would suspend this process alone, and leave the shell waiting for a wrapper such as npx.
    this.lines.on("SIGTSTP", () => {
      if (process.platform === "win32") return;
      process.stdin.setRawMode(false);
      process.kill(0, "SIGTSTP");
      this.reclaim();
    });
    process.stdin.on("data", () => this.#inputs++);
    if (terminal) printOverPrompt(() => this.redraw());
  }

  show(prompt: string): void {
    if (this.closed) return;
    this.lines.setPrompt(prompt);
    this.lines.prompt(true);
  }

  redraw(): void {
    if (this.closed || !this.lines.terminal) return;
    // Otherwise readline goes up by the rows of a wrapped line, and erases the logs that are there now.
    Object.assign(this.lines, { prevRows: 0 });
    this.lines.prompt(true);
  }

  /** Call it when a Node process has exited, which puts the terminal back in the mode that it found. */
  reclaim(): void {
    if (this.closed || !this.lines.terminal) return;
    process.stdin.setRawMode(false).setRawMode(true);
    this.redraw();
  }

  /** Removes and returns what has been typed since the last Enter. */
  takeLine(): string {
    const { line } = this.lines;
    Object.assign(this.lines, { line: "", cursor: 0 });
    return line ?? "";
  }

  async pasteEnded(): Promise<void> {
    for (let before = -1; before !== this.#inputs; await sleep(PASTE_GAP_MS)) before = this.#inputs;
  }
}
