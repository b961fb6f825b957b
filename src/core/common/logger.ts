import { type Logger, pino } from "pino";
import { prettyFactory } from "pino-pretty";
import { codeOf, messageOf } from "./errors.ts";
import { readableError } from "./readable-error.ts";

const escaped = (character: string): string => `\\u${character.charCodeAt(0).toString(16).padStart(4, "0")}`;

/** Shows control characters as escapes, so that text from a row cannot drive a terminal. */
export function printable(text: string): string {
  return text.replace(/(?![\n\t])[\p{Cc}\u202a-\u202e\u2066-\u2069]/gu, escaped);
}

/** Shows all but printable ASCII as escapes, for a database whose encoding may lack the other characters. */
export const asciiOnly = (text: string): string => text.replace(/[^\n\t -~]/g, escaped);

function causesOf(error: unknown): unknown[] {
  const chain = [error];
  for (let cause = error; chain.length < 5; chain.push(cause)) {
    cause = (cause as Error | null | undefined)?.cause;
    if (cause == null) break;
  }
  return chain;
}

interface Described {
  message: string;
  code?: string;
  stack?: string;
}

/** An error in full, with its causes, to keep in the database beside its row. */
export function describe(error: unknown): Described {
  const chain = causesOf(error);
  const stack = (error as Error | null | undefined)?.stack;
  return {
    message: chain.map(messageOf).join("\nCaused by: "),
    code: chain.map(codeOf).find(Boolean),
    stack: typeof stack === "string" ? stack : undefined,
  };
}

/**
 * An error without the places where row values and credentials are known to be: its other properties, its causes'
 * messages, the parameters that Drizzle quotes, and a message that has a `summary` to stand in for it.
 */
export function loggable(error: unknown): Described {
  const { code, stack } = describe(error);
  const [full, summary] = [messageOf(error), (error as { summary?: unknown } | null | undefined)?.summary];
  const message = typeof summary === "string" ? summary : full.replace(/\nparams: .*/s, "");
  return { message, code, stack: stack?.replace(full, () => message) };
}

/** Takes the errors out of a log record and returns them as lines. Any further properties that they have stay. */
function takeErrors(record: Record<string, unknown>): string {
  let lines = "";
  for (const key of ["error", "err"]) {
    const { message, code, stack, ...more } = (record[key] ?? {}) as Record<string, unknown>;
    if (typeof message !== "string") continue;
    // pino adds the name of the error's class, which the stack has too.
    if (key === "err" && stack) delete more.type;
    lines += readableError({ message, code, stack: typeof stack === "string" ? stack : undefined });
    if (Object.keys(more).length > 0) record[key] = more;
    else delete record[key];
  }
  // Decoding a file's URL can bring control characters back.
  return printable(lines);
}

/** Readable on a terminal, JSON elsewhere. */
export function createLogger(level = "info", stream: NodeJS.WriteStream = process.stdout): Logger {
  if (!stream.isTTY) return pino({ level }, stream);

  const format = prettyFactory({
    translateTime: "SYS:HH:MM:ss",
    ignore: "pid,hostname,handler,event,worker",
    messageFormat: "{if handler}{handler}: {end}{msg}",
    errorLikeObjectKeys: ["err", "error"],
    singleLine: true,
  });
  const clean = (_key: string, value: unknown): unknown =>
    typeof value === "string" ? printable(value) : value;
  const write = (line: string): void => {
    const record = JSON.parse(line, clean);
    const errors = takeErrors(record);
    stream.write(format(record) + errors);
  };
  return pino({ level }, { write });
}
