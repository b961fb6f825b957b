import { createHmac } from "node:crypto";
import { checkOptions, isObject, required, rule } from "../src/core/common/check.ts";
import { codeOf } from "../src/core/common/errors.ts";
import { value } from "../src/core/database/database.ts";
import { scopeOf } from "../src/core/handler/built-in.ts";
import {
  type AnyRow,
  defineHandler,
  type Handler,
  type HandlerOptions,
  type Op,
  type RowEvent,
} from "../src/core/handler/define.ts";
import { PermanentError, withLeastDelay } from "../src/core/handler/outcomes.ts";

type Passed = Omit<HandlerOptions<AnyRow, Op>, "handle" | "handleBatch" | "batchSize" | "transaction">;

interface WebhookOptions extends Passed {
  url: string;
  /** "whsec_" and at least 24 random bytes in base64. Give several to sign with each while you rotate them. */
  secret: string | readonly string[];
  /** Sent with each request. */
  headers?: Record<string, string>;
}

const MAX_DELAY_MS = 24 * 3_600_000;

const isSecret = (secret: unknown): boolean =>
  typeof secret === "string" && /^(whsec_)?[A-Za-z0-9+/]{32,}={0,2}$/.test(secret);

function areHeaders(headers: unknown): boolean {
  try {
    return isObject(headers) && new Headers(headers as Record<string, string>) !== undefined;
  } catch {
    return false;
  }
}

const RULES = {
  url: required({
    ...rule.url,
    expected: "an http or https URL with no user name or password",
    test: (url: unknown) => rule.url.test(url) && !/^\w+:[/\\]+[^/]*@/.test(String(url)),
  }),
  secret: required({
    expected: '"whsec_" and at least 24 random bytes in base64, as from `openssl rand -base64 32`',
    test: (secret) => [secret].flat().length > 0 && [secret].flat().every(isSecret),
    hidden: true,
  }),
  headers: { expected: "an object of valid HTTP headers", test: areHeaders, hidden: true },
};

/** JSON has no bytes, no bigint and no NaN, so they go as base64 and as strings. */
function toJson(this: AnyRow, key: string, item: unknown): unknown {
  if (Buffer.isBuffer(this[key])) return this[key].toString("base64");
  return typeof item === "bigint" || (typeof item === "number" && !Number.isFinite(item))
    ? String(item)
    : item;
}

/** The wait that a Retry-After asks for, as seconds or as a date. Anything else asks for none. */
function delayOf(retryAfter: string): number {
  // A header that was sent twice arrives joined by a comma.
  const seconds = /^(\d+(?:\.\d+)?)\s*(?:,|$)/.exec(retryAfter)?.[1];
  // Date.parse finds a date in almost any text, and reads one with no zone as local time, where HTTP means GMT.
  const zone = /(GMT|UTC|Z|[+-]\d\d:?\d\d)$/.test(retryAfter) ? "" : " GMT";
  const date = /\d\d:\d\d:\d\d/.test(retryAfter) ? Date.parse(retryAfter + zone) : Number.NaN;
  const ms = seconds ? Number(seconds) * 1000 : date - Date.now();
  return ms > 0 ? Math.min(ms, MAX_DELAY_MS) : 0;
}

interface Installation {
  id: string;
  upgradedMs: number | null;
}
const INSTALLATION =
  "select json_build_object('id', id, 'upgradedMs', rowcall.epoch_ms(upgraded_at)) from rowcall.installation";

/**
 * A receiver drops an id that it has seen, so an id must never recur. A restore or a copy of the database gives out
 * the same event ids again, but at other times. Release 0.1 left the time out, and its events keep their ids.
 */
function messageId(
  { id, upgradedMs }: Installation,
  handler: string,
  event: Pick<RowEvent, "id" | "at">,
): string {
  const start = `msg_${createHmac("sha256", id).update(handler).digest("hex").slice(0, 12)}_${event.id}`;
  return upgradedMs !== null && +event.at <= upgradedMs ? start : `${start}_${+event.at}`;
}

/**
 * A handler that posts each event to a URL as JSON, signed as standardwebhooks.com specifies. Any answer but a
 * 2xx is retried, after the longer of its Retry-After and the back-off. A 410 makes a dead letter at once.
 */
export function webhook(options: WebhookOptions): Handler {
  const { url, secret, headers, ...passed } = options;
  checkOptions({ url, secret, headers }, RULES, "webhook");
  const keys = [secret].flat().map((text) => Buffer.from(text.replace(/^whsec_/, ""), "base64"));
  // The rest of the URL may be a secret.
  const { host } = new URL(url);
  const installations = new WeakMap<object, Installation>();

  return defineHandler<AnyRow, Op>({
    timeoutMs: 30_000,
    ...passed,
    async handle({ attempt: _, causedBy: _causedBy, context: _context, ...event }, ctx) {
      const { database, handler } = scopeOf(ctx);
      const installation = installations.get(database) ?? (await value<Installation>(database, INSTALLATION));
      installations.set(database, installation);
      const id = messageId(installation, handler, event);
      const body = JSON.stringify(
        { type: `${event.table}.${event.op}`, timestamp: event.at, data: event },
        toJson,
      );
      const timestamp = String(Math.floor(Date.now() / 1000));
      const sent = new Headers(headers);
      sent.set("content-type", "application/json");
      sent.set("webhook-id", id);
      sent.set("webhook-timestamp", timestamp);
      sent.set(
        "webhook-signature",
        keys
          .map(
            (key) => `v1,${createHmac("sha256", key).update(`${id}.${timestamp}.${body}`).digest("base64")}`,
          )
          .join(" "),
      );

      const response = await fetch(url, {
        method: "POST",
        headers: sent,
        body,
        redirect: "manual",
        signal: ctx.signal,
      }).catch((error) => {
        throw new Error(`${host} could not be reached (${codeOf(error.cause) ?? error.name}).`);
      });
      await response.body?.cancel();
      if (response.ok) return;
      const message = `${host} answered ${response.status}${response.status < 400 ? ", a redirect, which is not followed" : ""}.`;
      if (response.status === 410) throw new PermanentError(message);
      throw withLeastDelay(new Error(message), delayOf(response.headers.get("retry-after")?.trim() ?? ""));
    },
  });
}
