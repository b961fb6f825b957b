-- How a handler stands on one of its tables. On a table that has left its list, and that no older worker still
-- follows, it owes only the changes from before that.
create or replace function rowcall.table_backlog(h rowcall.handler)
returns table (pending bigint, retrying bigint, dead bigint, scheduled bigint, set_aside bigint, lag_seconds float8)
language sql stable
set enable_seqscan = off set jit = off
as $$
  select
    total.pending,
    in_jobs.retrying + held.retrying,
    (select count(*) from rowcall.dead_letter d where d.handler_id = h.id),
    (select count(*) from rowcall.timer w where w.handler_id = h.id and w.due_ms >= clock.ms),
    case
      when h.kept_for is not null then (select count(*) from rowcall.job j where j.handler_id = h.id and j.run_at = 'infinity')
      -- Older code stands in on the other tables, and does not have this one.
      when rowcall.workers(h) = 0 and exists (
        select from rowcall.handler other where other.name = h.name and other.kept_for->>'fingerprint' = h.fingerprint
      ) then total.pending
      else 0
    end,
    coalesce(date_part('epoch', statement_timestamp() - least(
      (select e.at from rowcall.event e where e.table_id = h.table_id and e.id = case
        when h.definition ? 'waits' then unread.first else least(unread.first, in_jobs.first, held.first) end),
      case when h.definition ? 'waits' then rowcall.due_since(h) end
    )), 0)
  from rowcall.cursor c,
  -- Worked out here, or it may be for each timer.
  (select rowcall.epoch_ms(statement_timestamp()) as ms offset 0) clock,
  rowcall.count_unread(c, rowcall.ops(h), case when rowcall.workers(h) = 0 then h.left_out_at end) unread(count, first),
  lateral (
    select count(e.id), min(e.id) as first, count(e.id) filter (where e.attempts > 0) as retrying
    from rowcall.job j, unnest(j.event_ids[j.done + 1:], j.attempts[j.done + 1:]) e(id, attempts) where j.handler_id = h.id
  ) in_jobs,
  lateral (
    select count(*), min(w.event_id) as first, count(*) filter (where w.attempts > 0) as retrying
    from rowcall.held w where w.handler_id = h.id and w.key is not null
  ) held,
  lateral (select count(*) from rowcall.timer w where w.handler_id = h.id and w.due_ms < clock.ms) due,
  lateral (select unread.count + in_jobs.count + held.count + due.count as pending) total
  where c.handler_id = h.id
$$;
