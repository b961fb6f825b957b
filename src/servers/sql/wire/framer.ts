// Finds the messages in one direction of a connection, however its bytes are cut into chunks.
import { HEADER, malformed, NOTHING, typeOf } from "./messages.ts";

/** A message is passed on or dropped as its bytes come, or held until it is whole. */
export type Handling = "pass" | "drop" | "hold";

export interface Reader {
  /** `size` is that of the body. */
  begin(type: string, size: number): Handling;
  /** The bytes to send for a held message. With "wait", nothing more is read until `resume` brings them. */
  whole(type: string, message: Buffer): Buffer | "wait";
}

export class Framer {
  readonly #reader: Reader;
  readonly #write: (bytes: Buffer) => void;
  #unread = NOTHING;

  #type = "";
  #handling: Handling = "pass";
  #left = 0;
  #held: Buffer | undefined;

  /** Bytes that go out unchanged are noted as one stretch of their chunk, so that they need no copy. */
  #source = NOTHING;
  #from = 0;
  #to = 0;
  #due: Buffer[] = [];

  #isReading = false;
  #isWaiting = false;
  #isStopped = false;
  #onStop: (() => void) | undefined;

  constructor(reader: Reader, write: (bytes: Buffer) => void) {
    this.#reader = reader;
    this.#write = write;
  }

  get isWaiting(): boolean {
    return this.#isWaiting;
  }

  /** Whether every byte so far belongs to a message that has been dealt with. */
  get isEmpty(): boolean {
    return this.#left === 0 && this.#unread.length === 0 && !this.#isWaiting;
  }

  /** Writes at most once. If it throws, the messages before the one at fault have been written. */
  push(chunk: Buffer): void {
    const bytes =
      this.#unread.length === 0
        ? chunk
        : chunk.length === 0
          ? this.#unread
          : Buffer.concat([this.#unread, chunk]);
    this.#unread = NOTHING;
    this.#isReading = true;
    try {
      const at = this.#read(bytes);
      if (at < bytes.length && !this.#isStopped) this.#unread = bytes.subarray(at);
    } finally {
      this.#isReading = false;
      this.#flush();
      this.#reportStop();
    }
  }

  resume(replacement: Buffer): void {
    this.#isWaiting = false;
    this.#keep(replacement, 0, replacement.length);
    this.push(NOTHING);
  }

  /** Begins no further message, and calls `then` once what has been written ends with a whole one. */
  stop(then?: () => void): void {
    this.#isStopped = true;
    this.#onStop = then;
    if (!this.#isReading) this.#reportStop();
  }

  #reportStop(): void {
    if (!this.#onStop || (this.#left > 0 && this.#handling === "pass")) return;
    const then = this.#onStop;
    this.#onStop = undefined;
    then();
  }

  #read(bytes: Buffer): number {
    let at = 0;
    while (at < bytes.length) {
      if (this.#left === 0) {
        if (this.#isWaiting || this.#isStopped || bytes.length - at < HEADER) break;
        this.#begin(bytes, at);
      }
      const end = Math.min(bytes.length, at + this.#left);
      if (this.#held) bytes.copy(this.#held, this.#held.length - this.#left, at, end);
      this.#left -= end - at;
      if (this.#handling === "pass") this.#keep(bytes, at, end);
      else if (this.#handling === "hold" && this.#left === 0) this.#finish(bytes, at, end);
      at = end;
    }
    return at;
  }

  #begin(bytes: Buffer, at: number): void {
    const size = bytes.readInt32BE(at + 1) - 4;
    if (size < 0) throw malformed("a message of an impossible length");
    this.#type = typeOf(bytes, at);
    this.#handling = this.#reader.begin(this.#type, size);
    this.#left = HEADER + size;
    if (this.#handling === "hold" && this.#left > bytes.length - at)
      this.#held = Buffer.allocUnsafe(this.#left);
  }

  #finish(bytes: Buffer, at: number, end: number): void {
    const held = this.#held;
    this.#held = undefined;
    const message = held ?? bytes.subarray(at, end);
    const result = this.#reader.whole(this.#type, message);
    if (result === "wait") this.#isWaiting = true;
    else if (result === message && !held) this.#keep(bytes, at, end);
    else this.#keep(result, 0, result.length);
  }

  #keep(source: Buffer, from: number, to: number): void {
    if (source !== this.#source || from !== this.#to) {
      this.#endStretch();
      this.#source = source;
      this.#from = from;
    }
    this.#to = to;
  }

  #endStretch(): void {
    if (this.#to > this.#from) this.#due.push(this.#source.subarray(this.#from, this.#to));
    this.#source = NOTHING;
    this.#from = this.#to = 0;
  }

  #flush(): void {
    this.#endStretch();
    const due = this.#due;
    if (!due[0]) return;
    this.#due = [];
    this.#write(due.length === 1 ? due[0] : Buffer.concat(due));
  }
}
