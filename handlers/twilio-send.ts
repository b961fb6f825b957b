import { checkOptions, isObject, required, rule, wholeNumber } from "../src/core/common/check.ts";
import { codeOf, RowcallError } from "../src/core/common/errors.ts";
import {
  defineHandler,
  type Handler,
  type HandlerOptions,
  type Queryable,
} from "../src/core/handler/define.ts";
import { RetryAfterError } from "../src/core/handler/outcomes.ts";
import { CLOCK_SKEW_MS, sameText } from "../src/sources/twilio/same-text.ts";
import { requireNoneHidden } from "./common/row-security.ts";
import { toHandlerError, wasRefused } from "./twilio-errors.ts";

interface ListedMessage {
  sid: string;
  body: string;
  direction: string;
  dateCreated: Date;
}

interface MessagePage {
  instances: ListedMessage[];
  nextPage(): Promise<MessagePage> | undefined;
}

/** The part of Twilio's client that is used, so that these types do not need the SDK. */
interface Client {
  messages: {
    create(text: {
      to: string;
      body: string;
      from?: string;
      messagingServiceSid?: string;
      statusCallback?: string;
    }): Promise<{ sid: string }>;
    page(filter: { to: string; pageSize: number }): Promise<unknown>;
  };
}

export interface TwilioSendOptions
  extends Pick<HandlerOptions, "name" | "retry" | "concurrency" | "rateLimit" | "onDead"> {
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

interface OutboxRow {
  id: unknown;
  to: string;
  from?: string | null;
  body: string;
}

/** The sid of a text like this one that Twilio took since `startedAt`, and that no other row accounts for. */
async function findSent(
  client: Client,
  db: Queryable,
  table: string,
  row: OutboxRow,
  startedAt: Date,
): Promise<string | undefined> {
  const isRecent = ({ dateCreated }: ListedMessage): boolean => +dateCreated >= +startedAt - CLOCK_SKEW_MS;
  const alike: string[] = [];
  try {
    // A date filter would drop a text that is still queued.
    let page = (await client.messages.page({ to: row.to, pageSize: 100 })) as MessagePage | undefined;
    while (page?.instances.some(isRecent)) {
      const matching = page.instances.filter(
        (m) => isRecent(m) && m.direction !== "inbound" && sameText(m.body, row.body),
      );
      alike.push(...matching.map(({ sid }) => sid));
      page = await page.nextPage();
    }
  } catch (error) {
    throw toHandlerError(error);
  }
  const taken = await db.query(`select sid from ${table} where sid = any ($1)`, [alike]);
  return alike.find((sid) => !taken.rows.some((other) => other.sid === sid));
}

/**
 * A handler that sends each row of an outbox table as a text, in order for each recipient.
 *
 * Twilio has no idempotency key. So the row is marked before each try, and a try that finds the mark and no
 * sid looks for the text at Twilio before it sends again.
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
    { client, from, messagingServiceSid, statusCallback, lookForMs },
    {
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

  return defineHandler<OutboxRow>({
    ...common,
    table,
    order: { by: ["to"] },
    timeoutMs: 120_000,
    // `event.table` is the name as Postgres quotes it, so it is safe in SQL.
    async handle({ row, table }, { db, signal }) {
      /** Resolves to whether the row is still there. */
      const update = async (set: string, ...values: unknown[]): Promise<boolean> => {
        try {
          const { rowCount } = await db.query(`update ${table} set ${set} where id = $1`, [
            row.id,
            ...values,
          ]);
          if (rowCount === 0) await requireNoneHidden(db, table, "update");
          return rowCount !== 0;
        } catch (error) {
          // Under repeatable read, an edit to the row that commits meanwhile fails this one.
          if (codeOf(error) === "40001") return update(set, ...values);
          throw error;
        }
      };
      // Times come as numbers, since pg reads them only in the ISO style.
      const found = await db
        .query(
          `select sid, rowcall.epoch_ms(send_started_at::timestamptz)::text as started, rowcall.epoch_ms(now())::text as now
           from ${table} where id = $1`,
          [row.id],
        )
        .catch((cause) => {
          if (codeOf(cause) !== "42703") throw cause;
          const fix = `alter table ${table} add sid text unique, add send_started_at timestamptz`;
          throw new RowcallError("no_such_column", `An outbox needs an "id" and two more columns: ${fix};`, {
            cause,
          });
        });
      const state = found.rows[0];
      // Deleting a row withdraws its text.
      if (!state) return requireNoneHidden(db, table, "select");
      if (state.sid) return;

      if (state.started) {
        const startedAt = new Date(Number(state.started));
        const sid = await findSent(client, db, table, row, startedAt);
        if (sid) return void (await update("sid = $2", sid));
        const waitedMs = Number(state.now) - +startedAt;
        if (waitedMs < lookForMs) {
          throw new RetryAfterError(
            Math.min(Math.max(waitedMs, 1000), lookForMs - waitedMs),
            "An earlier try may have reached Twilio, which does not list the text yet. Looking again before resending.",
          );
        }
      }

      if (!(await update("send_started_at = now()"))) return;
      signal.throwIfAborted();
      const sender = { from: row.from ?? from, messagingServiceSid };
      const { sid } = await client.messages
        .create({ to: row.to, body: row.body, ...sender, statusCallback })
        .catch(async (error) => {
          if (wasRefused(error)) await update("send_started_at = null");
          throw toHandlerError(error);
        });
      await update("sid = $2", sid);
    },
  });
}
