import type { Context, RowEvent } from "./define.ts";

/** Functions that see every handler's calls, for tracing and error reports. Nothing that they do changes an outcome. */
export interface Hooks {
  /**
   * Wraps each call of a handler. `next` runs it, once however often it is called, and settles as the call does.
   * If the hook ends without calling `next`, or has not called it in two seconds, the handler runs without it.
   */
  around?(call: { handler: string; events: RowEvent[]; ctx: Context }, next: () => Promise<void>): unknown;
  /** Is told of each failed attempt once it has been saved. `dead` says whether the event is now a dead letter. */
  onFailure?(failure: {
    handler: string;
    event: RowEvent;
    error: unknown;
    attempt: number;
    dead: boolean;
  }): unknown;
}
