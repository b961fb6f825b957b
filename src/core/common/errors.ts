import { distance } from "fastest-levenshtein";

/**
 * Makes `instanceof` accept the same class's errors from another copy of the package, as a process has when one
 * part of it imports Rowcall and another requires it. The name is given, since a minifier changes the class's own.
 */
export function shareAcrossCopies(errorClass: { prototype: Error }, name: string): void {
  const mark = Symbol.for(`rowcall.${name}`);
  Object.defineProperty(errorClass.prototype, mark, { value: true });
  Object.defineProperty(errorClass, Symbol.hasInstance, {
    value(this: object, given: unknown): boolean {
      // A subclass inherits this method, and must not accept all that its parent does.
      if (this !== errorClass) return Function.prototype[Symbol.hasInstance].call(this, given);
      return mark in Object(given);
    },
  });
}

/** A problem with how Rowcall was set up or called. The message says how to mend it; `code` is stable. */
export class RowcallError extends Error {
  override readonly name = "RowcallError";
  readonly code: string;

  constructor(code: string, message: string, options?: ErrorOptions) {
    super(message, options);
    this.code = code;
  }
}
shareAcrossCopies(RowcallError, "RowcallError");

/** " Did you mean x?" for the closest of `known`, or "" if none is close. */
export function didYouMean(
  typed: string,
  known: readonly string[],
  comparable: (name: string) => string = (name) => name,
): string {
  const wanted = comparable(typed).toLowerCase();
  let best: string | undefined;
  let bestDistance = Math.max(1, Math.floor(wanted.length / 3)) + 1;
  for (const name of known) {
    const candidate = comparable(name).toLowerCase();
    const prefixed = Math.min(candidate.length, wanted.length) > 3 && candidate.startsWith(wanted);
    const howFar = prefixed ? Math.min(1, distance(wanted, candidate)) : distance(wanted, candidate);
    if (howFar < bestDistance) [best, bestDistance] = [name, howFar];
  }
  return best === undefined ? "" : ` Did you mean ${best}?`;
}

/** The `code` of a Postgres or system error, or of anything else that has one. */
export function codeOf(error: unknown): string | undefined {
  const code = (error as { code?: unknown } | null | undefined)?.code;
  return typeof code === "string" || typeof code === "number" ? String(code) : undefined;
}

/** For an error that needs no answer. pg ends the process if no one listens for a broken connection. */
export const ignore = (): void => {};

/** A message for whatever was thrown. */
export function messageOf(error: unknown): string {
  if (error instanceof AggregateError && !error.message) return error.errors.map(messageOf).join("; ");
  const message = (error as { message?: unknown } | null | undefined)?.message;
  if (typeof message === "string" && message) return message;
  try {
    return String(error);
  } catch {
    return "a value that cannot be shown was thrown";
  }
}
