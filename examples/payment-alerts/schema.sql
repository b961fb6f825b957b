-- The outbox. An invoice has one row however often its payment fails, so its customer gets one text.
create table if not exists alert (
  id text primary key,  -- the invoice's
  "to" text not null,
  body text not null,
  sid text unique,
  send_started_at timestamptz
);
