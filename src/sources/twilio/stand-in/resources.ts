import { randomBytes } from "node:crypto";

/** A message, call or recording, as Twilio's API gives it. */
// biome-ignore lint/suspicious/noExplicitAny: tests read and set any field
export type Resource = Record<string, any> & { sid: string };

export type Kind = "Messages" | "Calls" | "Recordings";

export const rfc2822 = (date: Date): string => date.toUTCString().replace("GMT", "+0000");

const PREFIXES: Record<Kind, string> = { Messages: "SM", Calls: "CA", Recordings: "RE" };

const DEFAULTS: Record<Kind, (at: string) => object> = {
  Messages: (at) => ({
    body: "",
    from: null,
    to: null,
    direction: "inbound",
    status: "received",
    date_sent: at,
    error_code: null,
    error_message: null,
    messaging_service_sid: null,
    num_media: "0",
    num_segments: "1",
  }),
  Calls: (at) => ({
    from: null,
    to: null,
    direction: "inbound",
    status: "completed",
    start_time: at,
    end_time: at,
    duration: "0",
    answered_by: null,
    caller_name: null,
    forwarded_from: null,
    parent_call_sid: null,
    phone_number_sid: null,
    queue_time: "0",
  }),
  Recordings: (at) => ({
    call_sid: null,
    conference_sid: null,
    status: "completed",
    start_time: at,
    duration: "0",
    channels: 1,
    source: "RecordVerb",
    error_code: null,
    media_url: null,
  }),
};

export function newResource(kind: Kind, accountSid: string, fields: object, createdAt: Date): Resource {
  const sid = (fields as { sid?: string }).sid ?? PREFIXES[kind] + randomBytes(16).toString("hex");
  const at = rfc2822(createdAt);
  return {
    sid,
    account_sid: accountSid,
    api_version: "2010-04-01",
    date_created: at,
    date_updated: at,
    price: null,
    price_unit: "USD",
    uri: `/2010-04-01/Accounts/${accountSid}/${kind}/${sid}.json`,
    subresource_uris: {},
    ...DEFAULTS[kind](at),
    ...fields,
  };
}

const EQUAL_FILTERS = { To: "to", From: "from", Status: "status", CallSid: "call_sid" };
const DATE_FILTERS: Record<Kind, Record<string, string>> = {
  Messages: { DateSent: "date_sent" },
  Calls: { StartTime: "start_time", EndTime: "end_time" },
  Recordings: { DateCreated: "date_created" },
};
const DAY_MS = 86_400_000;

/** A list's filters as a test. A resource that lacks the date is dropped by a filter on it. */
export function filterOf(
  kind: Kind,
  params: URLSearchParams,
  wholeDays: boolean,
): (resource: Resource) => boolean {
  const tests: ((resource: Resource) => boolean)[] = [];
  for (const [name, field] of Object.entries(EQUAL_FILTERS)) {
    const wanted = params.get(name);
    if (wanted !== null) tests.push((resource) => resource[field] === wanted);
  }
  for (const [name, field] of Object.entries(DATE_FILTERS[kind])) {
    for (const suffix of ["", "<", ">"]) {
      const given = params.get(name + suffix);
      if (given === null) continue;
      const grain = wholeDays || suffix === "" || given.length === 10 ? DAY_MS : 1000;
      const bound = Math.floor(Date.parse(given) / grain);
      tests.push((resource) => {
        const at = Math.floor(Date.parse(resource[field]) / grain);
        return suffix === "<" ? at <= bound : suffix === ">" ? at >= bound : at === bound;
      });
    }
  }
  return (resource) => tests.every((test) => test(resource));
}
