import twilio from "twilio";
import { RowcallError } from "../../core/common/errors.ts";
import type { Notice, WebhookRequest } from "../engine/provider.ts";

function verified({ url, headers, body }: WebhookRequest, authToken: string | undefined): URLSearchParams {
  if (!authToken)
    throw new RowcallError(
      "bad_signature",
      'Give twilioSource the "authToken", which is what signs webhooks.',
    );
  const form = new URLSearchParams(body.toString());
  const fields = new Map<string, string[]>();
  for (const [name, value] of form)
    fields
      .set(name, fields.get(name) ?? [])
      .get(name)
      ?.push(value);
  if (
    twilio.validateRequest(
      authToken,
      headers.get("x-twilio-signature") ?? "",
      url,
      Object.fromEntries(fields),
    )
  )
    return form;
  throw new RowcallError(
    "bad_signature",
    `Its signature does not match. Check "authToken", and that Twilio posts to ${url.split("?")[0]}; if not, set webhooks.publicUrl.`,
  );
}

export function readWebhook(
  request: WebhookRequest,
  accountSid: string,
  authToken: string | undefined,
): Notice | undefined {
  const form = verified(request, authToken);
  const field = (name: string): string | undefined => form.get(name) ?? undefined;
  if ((field("AccountSid") ?? accountSid) !== accountSid) return undefined;

  const id = field("MessageSid") ?? field("SmsSid");
  if (!id) {
    const observations = Object.entries({ call: field("CallSid"), recording: field("RecordingSid") }).flatMap(
      ([collection, id]) => (id ? [{ collection, id }] : []),
    );
    return observations[0] && { key: observations[0].id, observations };
  }

  // A webhook has no time of its own. The next poll brings Twilio's, and the fields that are missing here.
  const now = new Date();
  const status = field("MessageStatus") ?? field("SmsStatus") ?? "received";
  const inbound = status === "received" || status === "receiving";
  const data = {
    sid: id,
    account_sid: accountSid,
    from: field("From"),
    to: field("To"),
    status,
    error_code: Number(field("ErrorCode")) || undefined,
    messaging_service_sid: field("MessagingServiceSid"),
    api_version: field("ApiVersion"),
    ...(inbound && {
      direction: "inbound",
      body: field("Body") ?? "",
      num_media: field("NumMedia") ?? "0",
      num_segments: field("NumSegments"),
      date_created: now.toUTCString().replace("GMT", "+0000"),
    }),
  };
  const event = { atMs: Math.floor(+now / 1000) * 1000, created: inbound };
  // Inbound texts share the key of the feed of messages, so they are stored in the order in which they came.
  return {
    key: inbound ? "message" : id,
    observations: [{ collection: "message", id, data, partial: true, event }],
  };
}
