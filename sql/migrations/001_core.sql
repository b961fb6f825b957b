-- Everything in this schema is private except the views. docs/architecture.md tells how it fits together.
create schema if not exists rowcall;
revoke all on schema rowcall from public;

create table rowcall.installation (
  only_row boolean primary key default true check (only_row),
  id uuid not null default gen_random_uuid(),
  format int not null,    -- the last migration applied
  version text not null,  -- the release whose functions and views are installed
  checksum text not null  -- of those functions and views
);

create table rowcall.watched_table (
  id int primary key,
  name text not null unique,  -- schema-qualified, quoted as SQL needs
  privacy jsonb,              -- see rowcall.render
  replicated boolean not null default false,
  trigger_version text        -- see rowcall.trigger_version
);

-- Times when a trigger was missing or off, so that changes may have gone uncaptured.
create table rowcall.gap (
  table_id int not null references rowcall.watched_table on delete cascade,
  reason text not null,
  noticed_at timestamptz not null default now(),
  mended_at timestamptz
);
create unique index gap_open on rowcall.gap (table_id) where mended_at is null;

-- The log. The application's writes pay for every column, index and constraint here.
create sequence rowcall.event_id;
create table rowcall.event (
  id bigint not null default nextval('rowcall.event_id'),
  stream bigint not null,  -- see rowcall.stream
  xid xid8 not null default pg_current_xact_id(),
  at timestamptz not null default clock_timestamp(),
  table_id int not null,
  op "char" not null,      -- i, u, d or t
  shape text,              -- see rowcall.shape
  row_text text,           -- a record literal; null for a truncate and for a row that is too large
  old_text text,
  origin text,
  cause text,              -- the ids of the handlers whose writes led here, oldest first: '3,5,3'
  primary key (table_id, id)
) with (autovacuum_vacuum_scale_factor = 0.05);
-- The two indexes share no leading column, so a query can be written to fit just one of them and
-- its cached plan stays right however stale the statistics are.
create index event_by_xid on rowcall.event (stream, xid, id);

create table rowcall.handler (
  id int primary key generated always as identity,
  name text not null unique,
  table_id int not null references rowcall.watched_table,
  definition jsonb not null,  -- the options that all of a handler's workers must agree on
  fingerprint text not null,  -- a hash of the definition
  former_fingerprints text[] not null default '{}',
  served boolean not null default false,  -- whether a worker has ever run this definition
  paused boolean not null default false,
  installed_at timestamptz not null default now(),
  first_cursor text,          -- where it began, which tells what a handler that it replaces still owes
  turn_at timestamptz,        -- the rate limit's last booked turn,
  turn_events int             --   and the events that it is for
);

-- How far a handler has read. See rowcall.read.
create table rowcall.cursor (
  handler_id int primary key references rowcall.handler on delete cascade,
  table_id int not null,
  stream bigint not null,
  floor_id bigint not null,    -- events of other streams are older up to this id, and newer above it
  seen pg_snapshot not null,   -- every event visible in this snapshot has been read
  upto pg_snapshot,            -- while a window is open: its end,
  after_id bigint,             --   the last event read from it,
  last_id bigint,              --   its last event,
  dense boolean,               --   and whether to page it by id rather than by xid
  backfill_xid xid8,           -- a batch of backfilled rows, which follows the window
  backfill_after bigint,
  replay_since timestamptz,    -- a replay, which comes before everything else
  replay_after bigint,
  replay_last bigint
) with (fillfactor = 20);

-- From the moment that it is read until it is finished, an event is in exactly one of job, held and
-- dead_letter. (A dead letter that holds its key also keeps its place in held.)

-- The events of one graphile-worker job, which has the same id. The arrays run in parallel, and an
-- entry turns null when its event leaves. A key belongs to at most one job.
create table rowcall.job (
  id bigint primary key,  -- random, and new after each takeover, so it also fences off a former runner
  handler_id int not null references rowcall.handler on delete cascade,
  done int not null default 0,     -- the events up to this index are finished or have left
  crashes int not null default 0,  -- how often it was taken from a worker that did not finish it
  suspect int,                     -- see rowcall.suspect
  suspect_running boolean not null default false,
  strikes int not null default 0,
  event_ids bigint[] not null,
  keys bigint[] not null,
  attempts int[] not null          -- attempts used so far; an entry that is absent is 0
) with (autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 1000);
alter table rowcall.job
  alter event_ids set storage external, alter keys set storage external, alter attempts set storage external;

-- Events that wait for their key or for a retry. Only the first of a key has a due_at, and only while
-- no job has that key.
create sequence rowcall.turn;
create table rowcall.held (
  position bigint not null,  -- see rowcall.position
  event_id bigint not null,
  key bigint,                -- null when unordered
  due_at timestamptz,        -- 'infinity' for a dead letter that holds its key
  handler_id int not null,
  attempts int not null default 0
) with (autovacuum_vacuum_scale_factor = 0.02);
create index held_by_key on rowcall.held (handler_id, key, position) where key is not null;
create index held_by_event on rowcall.held (event_id);
create index held_by_due on rowcall.held (handler_id, due_at, position) where due_at is not null;

create table rowcall.failure (
  event_id bigint not null,
  handler_id int not null references rowcall.handler on delete cascade,
  attempt int not null,
  at timestamptz not null default clock_timestamp(),
  message text not null,
  code text,
  stack text
);
create index failure_by_event on rowcall.failure (event_id, handler_id);
create index failure_by_time on rowcall.failure (at);

create table rowcall.dead_letter (
  id bigint primary key generated always as identity,
  handler_id int not null references rowcall.handler on delete cascade,
  event_id bigint not null,
  key bigint,
  attempts int not null,
  holds_key boolean not null,
  died_at timestamptz not null default now()
);
create index dead_letter_by_handler on rowcall.dead_letter (handler_id, id);
create index dead_letter_by_event on rowcall.dead_letter (event_id);

-- Events that a handler finished together. Delivery never reads this: it is history, for people.
create table rowcall.receipt (
  at timestamptz not null default clock_timestamp(),
  handler_id int not null,
  outcome "char" not null,  -- h for handled, s for skipped by `when`, d for discarded
  events int not null,
  span int8range not null,  -- covers event_ids
  event_ids bigint[] not null
);
alter table rowcall.receipt alter event_ids set storage external;
create index receipt_by_time on rowcall.receipt (at);
create index receipt_by_event on rowcall.receipt using gist (span);

create table rowcall.backfill (
  handler_id int primary key references rowcall.handler on delete cascade,
  condition text not null,
  after_key text[],  -- the primary key of the last row looked at
  last_key text[],   -- the highest primary key when it began
  total bigint not null,
  sent bigint not null default 0,
  error text,
  finished_at timestamptz
);

create table rowcall.worker (
  id text primary key,
  host text not null,
  pid int not null,
  pid_space text not null,   -- equal for workers that can see each other's process ids
  serves text[] not null,    -- 'handler id:fingerprint'
  pools text[] not null,     -- the names under which it locks graphile-worker jobs
  started_at timestamptz not null default now(),
  expires_at timestamptz not null
);

-- Sources. Their work runs as the events of a handler named 'source:NAME' on source_task, which gives it
-- jobs, retries, order and takeover. A task's row is deleted at once: the log is what keeps it.
create table rowcall.source_task (source text not null, key text not null, task text not null);

create table rowcall.source (
  name text primary key,
  provider text not null,
  account text,
  started_at timestamptz not null,   -- a whole second
  state jsonb not null default '{}', -- the provider's own, such as its webhook endpoint
  next_request_at timestamptz,       -- the rate limit's next free turn
  unique (provider, account)
);

create table rowcall.collection (
  source text not null references rowcall.source on delete cascade,
  name text not null,
  table_name text not null,
  feed text,
  scanned_with text not null,  -- the collection whose scan fills it: itself, or the one that embeds it
  active boolean not null,     -- false once it is left out of the config
  started_at timestamptz,      -- when it was first active. What was made before that is imported quietly
  objects bigint not null default 0,
  changes bigint not null default 0,
  primary key (source, name)
);

-- Recurring work: a collection's scan or refresh, a feed, or the source's set-up.
create table rowcall.pass (
  source text not null references rowcall.source on delete cascade,
  kind text not null,
  subject text not null,
  key text not null,          -- the order key of its task
  after_scan text,            -- a collection that must have been imported first
  active boolean not null,
  due_at timestamptz not null default now(),
  queued_at timestamptz,
  version bigint not null default 0,  -- grows with each step, so that a step counts once
  began_at timestamptz,       -- of the run under way
  position jsonb,             -- within that run
  synced_to timestamptz,      -- when the last finished run began
  runs bigint not null default 0,
  failures int not null default 0,
  last_error text,
  last_error_at timestamptz,
  primary key (source, kind, subject)
);

-- A feed lists the newest first. Its notices wait here, to be applied oldest first.
create table rowcall.staged_notice (
  source text not null references rowcall.source on delete cascade,
  feed text not null,
  n bigint generated always as identity,
  notice text not null,
  primary key (source, feed, n)
);

create table rowcall.seen_notice (
  source text not null,
  id text not null,
  at timestamptz not null default now(),
  primary key (source, id)
);
create index seen_notice_by_time on rowcall.seen_notice (at);

-- What is known of each synced row. It is kept apart so that confirming a row fires nothing. Times are
-- in milliseconds; src/sources/decide.ts tells how they are used.
create table rowcall.synced_object (
  source text not null,
  collection text not null,
  id text not null,
  parent_id text,
  created_ms bigint,
  first_ms numeric not null default extract(epoch from now()) * 1000,
  confirmed_ms numeric not null,
  from_ms bigint not null,
  to_ms bigint not null,
  imported_ms bigint,
  announced text[] not null,
  xid xid8 not null,  -- of its last change
  primary key (source, collection, id)
);
create index synced_object_by_parent on rowcall.synced_object (source, collection, parent_id) where parent_id is not null;

-- Mutations that may be asked for again, as by a handler's retry.
create table rowcall.mutation (
  key text primary key,
  idempotency_key uuid not null default gen_random_uuid(),
  params text not null,
  sent_at timestamptz not null default clock_timestamp(),
  source text not null references rowcall.source on delete cascade,
  object_id text,   -- once the provider has accepted it
  event_id bigint,  -- it is kept for as long as this event is
  table_id int
);
create index mutation_by_time on rowcall.mutation (sent_at);
create index mutation_by_object on rowcall.mutation (object_id);

-- A two-way sync's pairs, with each side's values when they last agreed.
create table rowcall.link (
  source text not null references rowcall.source on delete cascade,
  pairing text not null,  -- the table and the collection
  row_key text not null,
  object_id text,         -- null while the object is being created
  nonce uuid not null default gen_random_uuid(),
  base jsonb,
  primary key (source, pairing, row_key),
  unique (source, pairing, object_id)
);

-- A publication FOR ALL TABLES would otherwise refuse updates and deletes in these, which have no primary key.
alter table rowcall.gap replica identity full;
alter table rowcall.held replica identity full;
alter table rowcall.failure replica identity full;
alter table rowcall.receipt replica identity full;
alter table rowcall.source_task replica identity full;
