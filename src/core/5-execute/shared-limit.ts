import pLimit, { type Limit } from "p-limit";
import type { ResolvedHandler } from "../handler/resolve.ts";

/** Each worker loads its handlers afresh, so no two workers share an entry. */
const limits = new WeakMap<ResolvedHandler, Limit>();

/**
 * Keeps a handler with a list of tables within its `concurrency`. Each table has that many slots, so that one alone
 * can use it all, and their calls take turns here in the order in which they came. It must enclose the wait for the
 * rate limit, the transaction and the timeout, none of which may begin while the call is only in line.
 */
export function withinConcurrency({ whole }: ResolvedHandler, call: () => Promise<void>): Promise<void> {
  if (!whole) return call();
  const limit = limits.get(whole) ?? pLimit(whole.concurrency);
  limits.set(whole, limit);
  return limit(call);
}
