-- For a handler with `at` or `debounce`: since when the oldest event that it has read and not finished has been due.
-- The time for which an event was meant to wait is not lag.
create or replace function rowcall.due_since(h rowcall.handler) returns timestamptz
language sql stable as $$
  select min(since) from (
    select coalesce(
      (select w.due_at from rowcall.waited w where w.event_id = owed.id and w.handler_id = h.id),
      (select e.at from rowcall.event e where e.table_id = h.table_id and e.id = owed.id))
    from (
      select unnest(j.event_ids[j.done + 1:]) from rowcall.job j where j.handler_id = h.id
      union all select w.event_id from rowcall.held w where w.handler_id = h.id and w.key is not null
    ) owed(id)
    union all (
      select rowcall.timer_due_at(t.due_ms, t.event_id, h.id) from rowcall.timer t
      where t.handler_id = h.id and t.due_ms < rowcall.epoch_ms(statement_timestamp()) order by t.due_ms limit 1)
  ) due(since)
$$;
