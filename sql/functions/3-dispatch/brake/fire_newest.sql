-- How many timers have fallen due since a time, up to `most`, and the time to ask about next.
create or replace function rowcall.newly_due(handler int, since_ms bigint, most int) returns json
language plpgsql stable
set enable_seqscan = off set enable_bitmapscan = off set jit = off set plan_cache_mode = force_generic_plan
as $$
declare
  read_to bigint := rowcall.read_to(handler);
begin
  return json_build_object('untilMs', greatest(since_ms, read_to), 'timers', (
    select count(*) from (select from rowcall.timer where handler_id = handler and due_ms >= since_ms and due_ms < read_to limit most) t));
end $$;

-- Does the alarm's work for a braked handler, from the other end: of the timers that are due, the `most` with the
-- latest times go off, and the `most` with the latest events. The rest stay timers. The caller holds the handler's lock.
create or replace function rowcall.fire_newest(handler int, most int) returns void
language plpgsql
set enable_seqscan = off set enable_bitmapscan = off set jit = off set plan_cache_mode = force_generic_plan
as $$
declare
  read_to bigint := rowcall.read_to(handler);
  row_ids uuid[];
  keys bigint[];
begin
  select array_agg(row_id) filter (where key is null), array_agg(key) filter (where key is not null) into row_ids, keys from (
    (select row_id, key from rowcall.timer where handler_id = handler and due_ms < read_to order by due_ms desc, event_id desc limit most)
    union
    (select row_id, key from (
      select * from rowcall.timer where due_ms is not null order by event_id desc limit 10000
    ) t where handler_id = handler and due_ms < read_to limit most)
  ) newest;
  -- A key's timers go off in order, so it is each key's first that is taken.
  if keys is not null then
    row_ids := row_ids || array(
      select distinct on (key) row_id from rowcall.timer
      where handler_id = handler and due_ms < read_to and key in (select unnest(keys)) order by key, due_ms, event_id);
  end if;
  if rowcall.fire(handler, row_ids, null) then perform rowcall.set_alarm(handler); end if;
end $$;
