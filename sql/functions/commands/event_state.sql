-- Where a logged event is for a handler: 'dead', 'retrying', 'waiting' (for its key), 'running', 'unread',
-- 'scheduled' (its timer has yet to go off), or else 'past'.
create or replace function rowcall.event_state(handler int, e rowcall.event) returns text
language sql stable as $$
  select coalesce(
    (select 'dead' from rowcall.dead_letter d where d.event_id = e.id and d.handler_id = handler limit 1),
    (select case when rowcall.is_retry(j) then 'retrying' else 'running' end
      from rowcall.job j where j.handler_id = handler and e.id = any (j.event_ids[j.done + 1:]) limit 1),
    (select 'unread' from rowcall.cursor c where c.handler_id = handler and rowcall.is_unread(c, e.stream, e.xid, e.id)),
    (select 'waiting' from rowcall.held w where w.event_id = e.id and w.handler_id = handler limit 1),
    (select 'scheduled' from rowcall.timer t
      where t.event_id = e.id and t.handler_id + 0 = handler and t.due_ms is not null and t.pruned_event is null limit 1),
    'past'
  )
$$;
