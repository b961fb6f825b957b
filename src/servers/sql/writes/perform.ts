import { named } from "../../../sources/engine/provider.ts";
import { writeAll } from "../../../sources/mutate/write.ts";
import { SqlFault } from "../common/faults.ts";
import type { Ledger } from "./ledger.ts";
import { type Planning, planRequest } from "./plan.ts";
import { faultOf, isExplained } from "./provider-faults.ts";
import type { Reply, Request } from "./requests.ts";

export interface Performing extends Omit<Planning, "halted"> {
  timeoutMs: number;
  stopping: AbortSignal;
  onError(error: unknown): void;
}

async function sendAll(
  given: Performing,
  request: Request,
  ledger: Ledger,
  onAnswer: () => void,
): Promise<Reply> {
  const { table, stopping, onError } = given;
  const { parts, reply } = await planRequest({ ...given, halted: ledger.halted }, request);
  const requireGoing = (): void => {
    if (stopping.aborted || ledger.halted.aborted) throw new SqlFault("57P01", "The worker is stopping.");
  };
  for (const { session, mapping, work } of parts) {
    const names = work.map(
      ({ at, mutation }) => mutation.id ?? (request.rows.length > 1 ? `row ${at + 1}` : "the new row"),
    );
    const collection = named(session.provider.collections, table.collection.name, "collection");
    const mutations = work.map(({ mutation }) => ({ mutation, identity: undefined }));
    let done = 0;
    requireGoing();
    for await (const results of writeAll(
      ledger.keptBy(session, table.name, () => names.slice(done)),
      collection,
      mutations,
      undefined,
    )) {
      onAnswer();
      for (const result of results) {
        if (!result.ok) {
          if (!isExplained(result.error)) onError(result.error);
          throw faultOf(result.error, table, mapping, names[done]);
        }
        reply[work[done++]?.at as number] = { id: result.row.id, account: session.account };
      }
      if (done < work.length) requireGoing();
    }
  }
  return reply;
}

/** Sends a request's rows in order, and stops at the first failure, which it throws as an SqlFault. */
export function perform(given: Performing, request: Request, ledger: Ledger): Promise<Reply> {
  const { table, timeoutMs, onError } = given;
  return new Promise((resolve, reject) => {
    const timer = setTimeout(() => {
      ledger.halt();
      reject(
        new SqlFault("57014", `A write to ${table.name} did not finish within ${timeoutMs} ms.`, {
          table: table.name,
          hint: "The provider may be slow, or limiting the rate of requests.",
        }),
      );
    }, timeoutMs);
    sendAll(given, request, ledger, () => ledger.halted.aborted || timer.refresh())
      .then(resolve, (error) => {
        if (!isExplained(error)) onError(error);
        reject(faultOf(error, table));
      })
      .finally(() => clearTimeout(timer));
  });
}
