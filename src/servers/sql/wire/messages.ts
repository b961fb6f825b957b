// The bytes of Postgres's messages.
import type { Fields } from "./interceptor.ts";

/** A message starts with a letter for its type, and a length that counts itself and the body. */
export const HEADER = 5;
export const NOTHING: Buffer = Buffer.alloc(0);

/** The codes that stand where a start-up packet has its protocol version. */
export const CANCEL_REQUEST = 80877102;
export const SSL_REQUEST = 80877103;
export const GSS_REQUEST = 80877104;
export const ALPN = "postgresql";

export function int16(value: number): Buffer {
  const bytes = Buffer.allocUnsafe(2);
  bytes.writeUInt16BE(value);
  return bytes;
}

export function int32(value: number): Buffer {
  const bytes = Buffer.allocUnsafe(4);
  bytes.writeInt32BE(value);
  return bytes;
}

/** What a client sends before it logs in has a length and no type. */
export const packet = (...parts: Buffer[]): Buffer =>
  Buffer.concat([int32(parts.reduce((sum, { length }) => sum + length, 4)), ...parts]);

export const message = (type: string, ...parts: Buffer[]): Buffer =>
  Buffer.concat([Buffer.from(type), packet(...parts)]);

export const typeOf = (bytes: Buffer, at = 0): string => String.fromCharCode(bytes[at] ?? 0);

/** Strings with their terminators. A character stands for a byte. */
export const strings = (...texts: string[]): Buffer =>
  Buffer.from(texts.map((text) => `${text}\0`).join(""), "latin1");

export const stringsOf = (bytes: Buffer, from: number): string[] =>
  bytes.toString("latin1", from).split("\0").slice(0, -1);

/** The UTF-8 of a text, with a character for each byte. */
export const asBytes = (text: string): string => Buffer.from(text).toString("latin1");

export const fieldsOf = (report: Buffer): Fields =>
  Object.fromEntries(
    stringsOf(report, HEADER)
      .filter(Boolean)
      .map((field) => [field.charAt(0), field.slice(1)]),
  );

/** An error or a notice. A character that is no byte could come out as a terminator, and so is replaced. */
export function report(type: string, fields: Fields): Buffer {
  const texts = Object.entries(fields)
    .filter(([, value]) => value !== undefined)
    .map(([letter, value]) => letter + value.replace(/[\0\u0100-\uffff]/g, "?"));
  return message(type, strings(...texts, ""));
}

export const fatal = (fields: Fields): Buffer => report("E", { ...fields, S: "FATAL", V: "FATAL" });

/** Why a connection is closed, in words for its client. It is no fault of the worker's. */
export class Refusal extends Error {
  readonly fields: Fields;

  constructor(code: string, text: string) {
    super(text);
    this.fields = { C: code, M: asBytes(text) };
  }
}

export const malformed = (what: string): Refusal =>
  new Refusal("08P01", `Rowcall's SQL port was sent ${what}, which Postgres's protocol does not allow.`);

export const SHUTTING_DOWN: Fields = {
  C: "57P01",
  M: "Rowcall's SQL port is closing, since its worker is stopping. Connect again.",
};

export const BROKEN: Fields = {
  C: "XX000",
  M: "Rowcall's SQL port failed; see the worker's log. Connect again.",
};
