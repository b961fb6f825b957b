// Knows which message each of the server's answers belongs to.
import type { Rewritten } from "./interceptor.ts";

/** What came of a query of the port's own. */
export interface Probe {
  rows: (Buffer | null)[];
  failed: boolean;
}

export interface Request {
  type: string;
  rewritten?: Rewritten;
  probe?: Probe;
}

interface Entry extends Request {
  isBegun?: boolean;
  next?: Entry;
}

/** Stands for the start-up packet, which the first ReadyForQuery answers. */
export const STARTUP = "startup";

/** The messages of the extended protocol, each with the answers that can be its last. */
const LAST_ANSWERS: Record<string, string> = { P: "1", B: "2", C: "3", D: "Tn", E: "CIs" };

const endsCopy = (type: string): boolean => type === "c" || type === "f";

export class Pipeline {
  /** Whether the client has said that it will send no more. */
  isTerminated = false;
  #first: Entry | undefined = { type: STARTUP, isBegun: true };
  #last = this.#first;
  #status = "I";
  #isSkipping = false;
  #isCopyingIn = false;
  #isUnsynced = false;
  #isClosed = false;
  #onSettled: (() => void) | undefined;

  /** The message that the server is answering. */
  get current(): Request | undefined {
    return this.#first;
  }

  /** Whether the server will say no more until it is sent more. */
  get isSettled(): boolean {
    return !this.#first || this.#isCopyingIn || this.#isClosed;
  }

  /** Whether extended messages have been answered that no Sync has followed. */
  get isUnsynced(): boolean {
    return this.#isUnsynced;
  }

  get canRun(): boolean {
    return !this.#first && !this.#isSkipping && !this.#isClosed && this.#status !== "E";
  }

  /** Whether nothing is under way, not even a transaction. */
  get isIdle(): boolean {
    return !this.#first && !this.#isUnsynced && this.#status === "I";
  }

  /** Only one caller may wait at a time. */
  settled(): Promise<void> {
    return new Promise((resolve) => {
      if (this.isSettled) resolve();
      else this.#onSettled = resolve;
    });
  }

  close(): void {
    this.#isClosed = true;
    this.#onSettled?.();
  }

  sent(request: Request): void {
    const { type } = request;
    if (type === "X") this.isTerminated = true;
    if (type === "d" || type === "H" || type === "X") return;
    if (this.#isCopyingIn && (type === "S" || endsCopy(type))) {
      this.#isCopyingIn = type === "S";
      return;
    }
    if (type === "S") this.#isSkipping = false;
    // The end of a COPY has no answer. It is noted only for a COPY that the server has yet to announce.
    if (this.#isSkipping || (endsCopy(type) && !this.#first)) return;
    if (this.#last) this.#last.next = request;
    else this.#first = request;
    this.#last = request;
  }

  /** Takes note of any answer but ReadyForQuery. Notices, notifications and ParameterStatus are no answers. */
  answered(type: string): void {
    const entry = this.#first;
    if (!entry) return;
    entry.isBegun = true;
    const lastAnswers = LAST_ANSWERS[entry.type];
    if (lastAnswers) this.#isUnsynced = true;
    // All that can complete in a failed transaction is a statement that ends the failure.
    if (type === "C" && this.#status === "E") this.#status = "T";
    if (type === "G") this.#beginCopy(entry);
    else if (type === "E") {
      this.#isCopyingIn = false;
      if (lastAnswers) this.#skipToSync();
    } else if (lastAnswers?.includes(type)) this.#shift();
    else if (type === "1" || type === "2" || type === "3")
      throw new Error("The SQL port lost track of which message the server was answering.");
    this.#wake();
  }

  /**
   * Takes note of a ReadyForQuery, and gives the message that it answers. It has none if it is for a Sync that was
   * written off, when a COPY failed before it had read that far. A Query always has some other answer first.
   */
  ready(status: string): Request | undefined {
    const entry = this.#first;
    this.#status = status;
    this.#isUnsynced = false;
    if (!entry) this.#isSkipping = false;
    if (!entry || (entry.type !== "S" && !entry.isBegun)) return undefined;
    this.#shift();
    this.#wake();
    return entry;
  }

  /** The server ignores each Sync that it reads between here and the end of the data. */
  #beginCopy(entry: Entry): void {
    let next = entry.next;
    while (next?.type === "S") next = next.next;
    this.#isCopyingIn = !next;
    entry.next = next && endsCopy(next.type) ? next.next : next;
    if (!entry.next) this.#last = entry;
  }

  #skipToSync(): void {
    while (this.#first && this.#first.type !== "S") this.#shift();
    this.#isSkipping = !this.#first;
  }

  #shift(): void {
    do this.#first = this.#first?.next;
    while (this.#first && endsCopy(this.#first.type));
    if (!this.#first) this.#last = undefined;
  }

  #wake(): void {
    if (!this.#onSettled || !this.isSettled) return;
    this.#onSettled();
    this.#onSettled = undefined;
  }
}
