-- Puts up to 65,535 events at the back of their keys' lines. The caller holds the handler's lock.
create or replace function rowcall.hold(handler int, event_ids bigint[], keys bigint[]) returns void
language plpgsql set jit = off as $$
declare
  turn bigint := nextval('rowcall.turn');
begin
  insert into rowcall.held (position, event_id, key, due_at, handler_id)
  select rowcall.position(turn, e.n), e.id, e.key, case when e.key is null then now() end, handler
  from unnest(event_ids, keys) with ordinality e(id, key, n);

  perform rowcall.wake(handler, array(
    select unnest(keys) except select unnest(j.keys) from rowcall.job j where j.handler_id = handler
  ));
end $$;
