import { checkOptions, isObject, required, rule, wholeNumber } from "../src/core/common/check.ts";
import { sleep } from "../src/core/common/time.ts";
import { scopeOf } from "../src/core/handler/built-in.ts";
import {
  type Context,
  defineHandler,
  type Handler,
  type HandlerOptions,
} from "../src/core/handler/define.ts";
import { RetryAfterError } from "../src/core/handler/outcomes.ts";
import { claimsOn, enter, forget, readEntry, restoredMs, settle } from "../src/sources/mutate/entries.ts";
import { requireAccountSid } from "../src/sources/twilio/account.ts";
import { findLostSend } from "../src/sources/twilio/lost-send.ts";
import { type Client, messagesOf, type Text, toHandlerError, wasRefused } from "./twilio-client.ts";
import { type OutboxEvent, OutboxRow, type State, type Wording } from "./twilio-outbox.ts";

export interface TwilioSendOptions
  extends Pick<HandlerOptions, "name" | "retry" | "brake" | "concurrency" | "rateLimit" | "onDead"> {
  /** Your Twilio SDK client. */
  client: Client;
  /** The outbox, with the columns `id`, `to`, `body`, `sid` and `send_started_at`, and perhaps `from`. */
  table: string;
  /** The sender, for rows that have no `from` of their own. */
  from?: string;
  messagingServiceSid?: string;
  /** Where Twilio is to report each text's status. */
  statusCallback?: string;
  /** How long a text with an unknown outcome is looked for before it is sent again. Default: 180,000. */
  lookForMs?: number;
}

/** How long a try may take between marking its row and making its entry. */
const ENTERS_WITHIN_MS = 2000;

/**
 * A handler that sends each row of an outbox table as a text, in order for each recipient.
 *
 * Twilio has no idempotency key. So before each try the row is marked and its wording recorded, and a try that
 * finds the mark and no sid looks for that wording at Twilio before it sends the row as it is now.
 */
export function twilioSend(options: TwilioSendOptions): Handler {
  const {
    client,
    table,
    from,
    messagingServiceSid,
    statusCallback,
    lookForMs = 180_000,
    ...common
  } = options;
  checkOptions(
    { table, client, from, messagingServiceSid, statusCallback, lookForMs },
    {
      table: required(rule.text),
      client: required({
        expected: "a Twilio SDK client",
        test: (value) => isObject(value) && "messages" in value,
      }),
      from: rule.text,
      messagingServiceSid: rule.text,
      statusCallback: rule.text,
      lookForMs: wholeNumber(0, 86_400_000),
    },
    "twilioSend",
  );
  requireAccountSid(client, "twilioSend");

  const textOf = (row: Wording): Text => ({
    to: row.to ?? "",
    body: row.body ?? "",
    from: row.from ?? from,
    messagingServiceSid,
  });

  /** Resolves to false if the row has changed under it, and must be read again. */
  async function trySending(event: OutboxEvent, { db, log, signal }: Context): Promise<boolean> {
    const { database, handler } = scopeOf({ db });
    const [row, of] = [new OutboxRow(db, event), { handler, eventId: event.id }];
    const sentAs = async (key: string, marked: State, sid: string): Promise<boolean> => {
      await settle(database, key, sid);
      return (await row.update(marked, "sid = $3", sid)) !== undefined;
    };

    let state = await row.read();
    // Deleting a row withdraws its text.
    if (!state) return true;
    const ownKey = row.entryKey(state);
    if (state.sid) return settle(database, ownKey, state.sid).then(() => true);

    const restored = state.startedMs === null ? await restoredMs(database, ownKey, of) : undefined;
    if (restored) {
      const marked = await row.mark(state, restored);
      if (!marked) return false;
      await enter(database, ownKey, textOf(marked), { of, sentMs: marked.startedMs });
      state = marked;
    }
    if (state.startedMs !== null) {
      const { key, isAnothers } = await row.tryOfMark(state);
      // That event sends the row as it is now, or stands for it as a dead letter.
      if (isAnothers) return true;
      const entry = await readEntry(database, key);
      if (entry?.objectId) return sentAs(key, state, entry.objectId);
      if (!entry && Math.abs(state.nowMs - state.startedMs) < ENTERS_WITHIN_MS)
        return sleep(100, signal).then(() => false);
      // A mark with no entry is from release 0.1, which sent the row as it was inserted.
      const tried: Text = entry?.params ? JSON.parse(entry.params) : textOf(event.row);
      const sid = await findLostSend(messagesOf(client), tried, {
        sentMs: state.startedMs,
        nowMs: state.nowMs,
        lookForMs: restored ? 0 : lookForMs,
        remedy: row.remedy(state),
        async claims(sids) {
          const { taken, rivals } = await claimsOn(database, key, sids);
          return { taken: [...taken, ...(await row.taken(sids))], rivals };
        },
      });
      if (sid && JSON.stringify(tried) !== JSON.stringify(textOf(state)))
        log.warn({ sid }, "This text went out before its row was corrected, so the correction was not sent.");
      if (sid) {
        if (!entry) await enter(database, key, tried, { of });
        return sentAs(key, state, sid);
      }
    }

    if (await row.isBehindAnother(state)) {
      throw new RetryAfterError(
        Math.min(125 * 2 ** event.attempt, 3_600_000),
        "An earlier text to this recipient is still to be sent.",
      );
    }
    const marked = await row.mark(state);
    if (!marked) return false;
    const text = textOf(marked);
    await enter(database, ownKey, text, { of, sentMs: marked.startedMs, replace: true });
    signal.throwIfAborted();
    const { sid } = await client.messages.create({ ...text, statusCallback }).catch(async (error) => {
      if (wasRefused(error))
        await row.update(marked, "send_started_at = null").then(() => forget(database, ownKey));
      throw toHandlerError(error);
    });
    return sentAs(ownKey, marked, sid);
  }

  return defineHandler<OutboxEvent["row"]>({
    ...common,
    table,
    order: { by: ["to"] },
    timeoutMs: 120_000,
    async handle(event, ctx) {
      while (!(await trySending(event, ctx))) ctx.signal.throwIfAborted();
    },
  });
}
