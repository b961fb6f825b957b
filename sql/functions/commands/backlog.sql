-- How each handler stands: all of them, or just those of sources, or just the others, or just one. It runs
-- as its owner, so that a grant on the view rowcall.status is enough to read that.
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
    t.name as "table",
    unread.count + in_jobs.count + held.count + due.count as pending,
    in_jobs.retrying + held.retrying,
    (select count(*) from rowcall.dead_letter d where d.handler_id = h.id) as dead,
    coalesce(date_part('epoch', statement_timestamp() - least(
      (select e.at from rowcall.event e where e.table_id = h.table_id and e.id = case
        when h.definition ? 'waits' then unread.first else least(unread.first, in_jobs.first, held.first) end),
      case when h.definition ? 'waits' then rowcall.due_since(h) end
    )), 0) as lag_seconds,
    h.paused,
    rowcall.workers(h) as workers,
    rowcall.stall(h)->>'reason' as stalled,
    (select count(*) from rowcall.job j where h.kept_for is not null and j.handler_id = h.id and j.run_at = 'infinity') as set_aside,
    (select count(*) from rowcall.timer w where w.handler_id = h.id and w.due_ms >= rowcall.epoch_ms(statement_timestamp())) as scheduled,
    rowcall.braked(h) as braked
  from rowcall.handler h
  join rowcall.watched_table t on t.id = h.table_id
  join rowcall.cursor c on c.handler_id = h.id,
  lateral (select rowcall.ops(h) as ops offset 0) wanted,
  lateral (select count(*), min(e.id) as first from rowcall.unread(c) e where e.op not in ('i', 'u', 'd', 't') or e.op = any (wanted.ops)) unread,
  lateral (
    select count(e.id), min(e.id) as first, count(e.id) filter (where e.attempts > 0) as retrying
    from rowcall.job j, unnest(j.event_ids[j.done + 1:], j.attempts[j.done + 1:]) e(id, attempts) where j.handler_id = h.id
  ) in_jobs,
  lateral (
    select count(*), min(w.event_id) as first, count(*) filter (where w.attempts > 0) as retrying
    from rowcall.held w where w.handler_id = h.id and w.key is not null
  ) held,
  lateral (select count(*) from rowcall.timer w where w.handler_id = h.id and w.due_ms < rowcall.epoch_ms(statement_timestamp())) due
  where coalesce(of_sources = (t.name = 'rowcall.source_task'), true) and coalesce(only_name = h.name, true)
$$;
