import { createRequire } from "node:module";
import { type Logger, pino } from "pino";
import { codeOf, messageOf } from "./errors.ts";

/** Shows control characters as escapes, so that text from a row cannot drive a terminal. */
export function printable(text: string): string {
  return text.replace(
    /(?![\n\t])[\p{Cc}\u202a-\u202e\u2066-\u2069]/gu,
    (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, "0")}`,
  );
}

/** An error without its other properties, where Postgres and SDKs put row values and credentials. */
export function loggable(error: unknown): { message: string; code?: string; stack?: string } {
  const stack = (error as Error | null | undefined)?.stack;
  return {
    message: messageOf(error),
    code: codeOf(error),
    stack: typeof stack === "string" ? stack : undefined,
  };
}

/** Readable on a terminal, JSON elsewhere. */
export function createLogger(level = "info", stream: NodeJS.WriteStream = process.stdout): Logger {
  if (!stream.isTTY) return pino({ level }, stream);

  const { prettyFactory }: typeof import("pino-pretty") = createRequire(import.meta.url)("pino-pretty");
  const format = prettyFactory({
    translateTime: "SYS:HH:MM:ss",
    ignore: "pid,hostname,handler,event,worker",
    messageFormat: "{if handler}{handler}: {end}{msg}",
    errorLikeObjectKeys: ["err", "error"],
    singleLine: true,
  });
  const clean = (_key: string, value: unknown): unknown =>
    typeof value === "string" ? printable(value) : value;
  return pino({ level }, { write: (line: string) => void stream.write(format(JSON.parse(line, clean))) });
}
