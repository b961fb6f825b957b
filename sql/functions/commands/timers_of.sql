-- A handler's timers that wait with these events.
create or replace function rowcall.timers_of(handler int, ids bigint[]) returns setof rowcall.timer
language sql stable as $$
  select * from rowcall.timer t where t.event_id = any (ids) and t.handler_id + 0 = handler and t.due_ms is not null
$$;
