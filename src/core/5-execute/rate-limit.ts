import { sleep } from "../common/time.ts";
import type { HandlerContext } from "../context.ts";
import { NotStarted } from "./connection.ts";

/** Waits until a handler's rate limit, which all workers share, allows this many events, or until `signal` aborts. */
export async function waitForTurn(
  { sql, registration, handler, health }: HandlerContext,
  events: number,
  signal: AbortSignal,
): Promise<void> {
  while (!signal.aborted) {
    const [turn] = await sql
      .rows<{ wait_ms: number; booked: boolean }>(
        "select * from rowcall.take_turn($1, $2, $3)",
        [registration.id, events, handler.msPerEvent],
        { name: "rowcall_take_turn" },
      )
      .catch((cause) => {
        throw new NotStarted("the rate limit could not be checked", { cause });
      });
    if (turn && turn.wait_ms > 0) {
      health.resting++;
      await sleep(turn.wait_ms, signal);
      health.resting--;
    }
    if (turn?.booked !== false) return;
  }
}
