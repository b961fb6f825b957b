import pLimit from "p-limit";
import { codeOf } from "../common/errors.ts";
import type { Database, Sql } from "./database.ts";
import { LOCK_TIMEOUT } from "./explain.ts";

/** Longer than the pause between a query's tries. */
const BLOCKED_FOR_MS = 5000;

/**
 * Gives a function that makes one handler's share of the worker's connections. No handler can fill them all, and
 * those that have lately been blocked by a lock have just one between them, so the others go on.
 */
export function sharesOf(database: Database): () => Sql {
  const slowLane = pLimit(1);
  return () => {
    // graphile-worker keeps one connection to itself.
    const share = pLimit(Math.max(1, database.pool.options.max - 2));
    let blockedUntil = 0;
    const rows: Sql["rows"] = <Row>(...query: Parameters<Sql["rows"]>) => {
      const send = (): Promise<Row[]> =>
        database.rows<Row>(...query).catch((error) => {
          if (codeOf(error) === LOCK_TIMEOUT) blockedUntil = performance.now() + BLOCKED_FOR_MS;
          throw error;
        });
      return share(() => (performance.now() < blockedUntil ? slowLane(send) : send()));
    };
    return { rows };
  };
}
