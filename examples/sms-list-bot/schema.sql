create schema if not exists twilio;

create table if not exists twilio.message (
  id text primary key,
  account_id text,
  body text,
  "from" text,
  "to" text,
  direction text,
  status text,
  date_created timestamptz,
  date_sent timestamptz,
  date_updated timestamptz,
  error_code int,
  error_message text,
  num_media int,
  num_segments int,
  price numeric,
  price_unit text,
  messaging_service_id text,
  api_version text,
  uri text,
  deleted boolean not null default false
);

-- The one shared list.
create table if not exists list_item (
  id bigint generated always as identity primary key,
  message_id text not null references twilio.message on delete cascade,
  body text not null
);

-- Replies, written in the same transaction as the change to the list.
create table if not exists outbox (
  id bigint generated always as identity primary key,
  "from" text,
  "to" text not null,
  body text not null,
  sid text unique,
  send_started_at timestamptz
);
