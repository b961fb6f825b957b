import type { SyncedRow } from "../engine/columns.ts";

const common = {
  status: "text",
  date_created: "timestamptz",
  date_updated: "timestamptz",
  price: "numeric",
  price_unit: "text",
  api_version: "text",
  uri: "text",
} as const;

export const COLUMNS = {
  message: {
    body: "text",
    from: "text",
    to: "text",
    direction: "text",
    date_sent: "timestamptz",
    error_code: "int",
    error_message: "text",
    num_media: "int",
    num_segments: "int",
    messaging_service_id: ["text", "messaging_service_sid"],
    ...common,
  },
  call: {
    from: "text",
    to: "text",
    direction: "text",
    start_time: "timestamptz",
    end_time: "timestamptz",
    duration: "int",
    answered_by: "text",
    caller_name: "text",
    forwarded_from: "text",
    parent_call_id: ["text", "parent_call_sid"],
    phone_number_id: ["text", "phone_number_sid"],
    ...common,
  },
  recording: {
    call_id: ["text", "call_sid"],
    conference_id: ["text", "conference_sid"],
    start_time: "timestamptz",
    duration: "int",
    channels: "int",
    source: "text",
    error_code: "int",
    media_url: "text",
    ...common,
  },
} as const;

export type TwilioCollection = keyof typeof COLUMNS;
export type TwilioRow<Name extends TwilioCollection> = SyncedRow<(typeof COLUMNS)[Name]>;
export type TwilioTables = { [Name in TwilioCollection as `twilio.${Name}`]: TwilioRow<Name> };
