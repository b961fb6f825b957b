import { codeOf } from "../src/core/common/errors.ts";
import { PermanentError } from "../src/core/handler/outcomes.ts";
import { neverConnected } from "../src/sources/engine/failures.ts";

// Twilio's own messages quote the phone number, which must stay out of the logs.
const PERMANENT: Record<string, string> = {
  21211: "the recipient's number is not valid",
  21602: "the text is empty",
  21604: "it has no recipient",
  21610: "the recipient has opted out",
  21612: "the sender cannot reach that number",
  21614: "the recipient's number is not a mobile number",
  21617: "the text is over 1,600 characters",
};

const SET_UP: Record<string, string> = {
  20003: "the credentials were not accepted. Check the account SID and the auth token",
  21408: "the account may not text that region. Allow it in Twilio's geo permissions",
  21603: 'it has no sender. Give twilioSend a "from" or a "messagingServiceSid"',
  21606: 'the sender is not one of the account\'s SMS numbers. Correct "from"',
  21608: "a trial account may text only verified numbers. Verify it, or upgrade",
};

const statusOf = (error: unknown): number => (error as { status?: number } | undefined)?.status ?? 0;

/** Whether Twilio certainly did not take the text. After a timeout, a reset or a 5xx, it may have. */
export function wasRefused(error: unknown): boolean {
  return (statusOf(error) >= 400 && statusOf(error) < 500) || neverConnected(codeOf(error));
}

/** The error to throw from the handler. Set-up errors are retried, so that mending the set-up is enough. */
export function toHandlerError(cause: unknown): Error {
  const code = codeOf(cause) ?? "";
  const reason = PERMANENT[code] ?? SET_UP[code];
  const Kind = PERMANENT[code] ? PermanentError : Error;
  const detail = [statusOf(cause) ? `HTTP ${statusOf(cause)}` : "no answer", code].filter(Boolean).join(", ");
  const message = reason
    ? `Twilio refused the text with error ${code}: ${reason}.`
    : `The request to Twilio failed (${detail}).`;
  return Object.assign(new Kind(message, { cause }), { code: code || undefined });
}
