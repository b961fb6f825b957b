-- A handler's timers that wait with these events. Those whose events were pruned have no index by event, so they are
-- searched only for an event that is not in the log, or that another handler's timer may have put back there.
create or replace function rowcall.timers_of(handler int, ids bigint[]) returns setof rowcall.timer
language plpgsql stable set enable_seqscan = off set enable_bitmapscan = off set jit = off as $$
declare
  watched int := (select h.table_id from rowcall.handler h where h.id = handler and h.definition ? 'waits');
  first bigint;
  last bigint;
begin
  if watched is null then return; end if;
  return query select * from rowcall.timer t
  where t.event_id = any (ids) and t.handler_id + 0 = handler and t.due_ms is not null and t.pruned_event is null;

  select array_agg(one.id), min(one.id), max(one.id) into ids, first, last from unnest(ids) one(id)
  where (select e.stream <> rowcall.stream(watched, 0) from rowcall.event e where e.table_id = watched and e.id = one.id) is not true;
  if ids is null then return; end if;
  return query select * from rowcall.timer t
  where t.handler_id = handler and t.due_ms is not null and t.event_id between first and last and t.event_id + 0 = any (ids)
    and t.pruned_event is not null;
end $$;
