import type { HandlerContext } from "../context.ts";
import { withScope } from "../handler/built-in.ts";
import type { Queryable } from "../handler/define.ts";
import type { Call } from "./call.ts";
import type { Chain } from "./chain.ts";
import { NotStarted } from "./connection.ts";
import { autocommitDb, inTransaction } from "./handler-db.ts";

/** What a call needs from its job. */
interface Setting {
  /** The `cause` of the events that it writes. */
  cause: string;
  halted: AbortSignal;
  leaseHolds(): boolean;
  chain: Chain;
  /** For a handler with `transaction`, the statement that completes the call's events. */
  completion: string | undefined;
  mustStop(): boolean;
}

/** Runs a call with the kind of `db` that its handler asks for. */
export function invoke(
  context: HandlerContext,
  call: Call,
  { cause, halted, leaseHolds, chain, completion, mustStop }: Setting,
): Promise<void> {
  const { database, handler } = context;
  const run = (openDb: () => Queryable): Promise<void> =>
    call.run(() =>
      withScope(openDb(), {
        database,
        handler: handler.name,
        eventId: handler.batchSize === 1 ? call.events[0]?.id : undefined,
        cause,
        halted,
        calls: new Map(),
      }),
    );
  if (completion === undefined) return run(() => autocommitDb(chain, call, cause, leaseHolds));
  return inTransaction(chain, call, { cause, completion }, (db) => {
    // The wait for a connection may have been long.
    if (mustStop()) throw new NotStarted("the job was halted");
    return run(() => db);
  });
}
