-- How each handler stands, over all its tables: every handler, or just those of sources, or just the others, or
-- just one. It runs as its owner, so that a grant on the view rowcall.status is enough to read that.
create or replace function rowcall.backlog(of_sources boolean default null, only_name text default null)
returns table (
  name text, "table" text, pending bigint, retrying bigint, dead bigint, lag_seconds float8, paused boolean, workers int,
  stalled text, set_aside bigint, scheduled bigint, braked boolean
)
language sql stable security definer
set search_path = pg_catalog, pg_temp set enable_seqscan = off set jit = off
as $$
  select
    h.name,
    coalesce(
      string_agg(t.name, ', ' order by t.name collate "C") filter (where h.left_out_at is null or b.pending + b.scheduled + b.dead > 0),
      min(t.name)
    ) as "table",
    sum(b.pending)::bigint,
    sum(b.retrying)::bigint,
    sum(b.dead)::bigint,
    max(b.lag_seconds),
    bool_or(h.paused),
    coalesce(max(rowcall.workers(h)) filter (where h.left_out_at is null), 0) as workers,
    min(rowcall.stall(h)->>'reason'),
    sum(b.set_aside)::bigint,
    sum(b.scheduled)::bigint,
    bool_or(rowcall.braked(h))
  from rowcall.handler h
  join rowcall.watched_table t on t.id = h.table_id,
  rowcall.table_backlog(h) b
  where coalesce(of_sources = (t.name = 'rowcall.source_task'), true) and coalesce(only_name = h.name, true)
  group by h.name
$$;
