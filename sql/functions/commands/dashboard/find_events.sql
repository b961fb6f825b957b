-- The events with these ids, whatever their tables: from the log, or else from a timer that has outlived it.
create or replace function rowcall.find_events(ids bigint[]) returns setof rowcall.event
language sql stable set enable_seqscan = off set jit = off as $$
  with logged as materialized (
    select e.* from rowcall.watched_table t, lateral (select * from rowcall.event e where e.table_id = t.id and e.id = any (ids) offset 0) e
  )
  select * from logged
  union all
  select distinct on (t.event_id) e.*
  from (select array(select unnest(ids) except select id from logged) offset 0) missing(ids), rowcall.handler h,
    rowcall.timers_of(h.id, missing.ids) t, jsonb_populate_record(null::rowcall.event, t.pruned_event) e
$$;
