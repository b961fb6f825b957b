import { RowcallError } from "../../core/common/errors.ts";
import { sleep } from "../../core/common/time.ts";
import type { Registration } from "../../core/install/registry.ts";
import type { Session } from "../engine/session.ts";

/** Waits until handlers are past the last change to an object, whether the mutation or its webhook wrote it. */
export async function waitForHandlers(
  { database, provider }: Session,
  collection: string,
  id: string,
  handlers: readonly Registration[],
  timeoutMs: number,
): Promise<void> {
  const giveUpAt = performance.now() + timeoutMs;
  const [change] = await database.rows<{ xid: string }>(
    "select xid from rowcall.synced_object where (source, collection, id) = ($1, $2, $3)",
    [provider.name, collection, id],
  );
  for (let waitMs = 5; ; waitMs = Math.min(waitMs * 2, 200)) {
    const [behind] = await database.rows<{ name: string; state: string }>(
      `select * from (
         select h.name, rowcall.event_state(h.id, e) as state
         from rowcall.handler h join rowcall.event e on e.stream = rowcall.stream(h.table_id, rowcall.era()) and e.xid = $2
         where h.id = any ($1)
       ) s where state <> 'past' order by state`,
      [handlers.map((handler) => handler.id), change?.xid],
    );
    if (!behind) return;
    if (behind.state === "dead") {
      throw new RowcallError(
        "handler_failed",
        `${id} was written, but its event is a dead letter of ${behind.name}. See \`rowcall dead list\`.`,
      );
    }
    if (performance.now() >= giveUpAt) {
      throw new RowcallError(
        "wait_timeout",
        `${id} was written, but ${behind.name} has not handled it within ${timeoutMs} ms. \`rowcall status\` shows why.`,
      );
    }
    await sleep(Math.min(waitMs, giveUpAt - performance.now()));
  }
}
