-- Puts up to 65,535 events behind those of their keys, and makes jobs of the ones whose keys are free.
-- The caller holds the handler's lock.
create or replace function rowcall.hold(handler int, event_ids bigint[], keys bigint[], packing json default null)
returns void
language plpgsql
set enable_seqscan = off set enable_bitmapscan = off set jit = off set plan_cache_mode = force_generic_plan
as $$
declare
  back bigint := nextval('rowcall.held_position') * 65536;
begin
  insert into rowcall.held (position, event_id, key, handler_id)
  select back + e.n, e.id, e.key, handler from unnest(event_ids, keys) with ordinality e(id, key, n);

  perform rowcall.free_keys(handler, array(select unnest(keys) except select unnest(rowcall.busy_keys(handler, keys))), packing);
end $$;
