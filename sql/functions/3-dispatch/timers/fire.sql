-- The rows whose timers are the first that are due before a time.
create or replace function rowcall.first_timers(handler int, before_ms bigint, most int) returns uuid[]
language plpgsql stable
set enable_seqscan = off set enable_bitmapscan = off set jit = off set plan_cache_mode = force_generic_plan
as $$
begin
  return array(select row_id from rowcall.timer where handler_id = handler and due_ms < before_ms order by due_ms, event_id limit most);
end $$;

-- Makes ordinary events of these rows' timers, and returns whether there were any. From then on no change calls
-- them off. The caller holds the handler's lock, and sets its alarm afterwards.
create or replace function rowcall.fire(handler int, row_ids uuid[], packing json) returns boolean
language plpgsql
set enable_seqscan = off set enable_bitmapscan = off set jit = off set plan_cache_mode = force_generic_plan
as $$
declare
  ids bigint[];
  keys bigint[];
begin
  with due as materialized (
    select ctid as tid, * from rowcall.timer where row_id = any (row_ids) and handler_id + 0 = handler
  ), ended as (
    delete from rowcall.timer where ctid = any (array(select tid from due where detail ? 'first'))
  ), remembered as (
    update rowcall.timer set due_ms = null, pruned_event = null, fired = (array_remove(array[time_ms], null) || fired)[:100]
    where ctid = any (array(select tid from due where (detail ? 'first') is not true))
  ), restored as (
    -- No cursor reads the stream of backfilled rows, but for its own batch.
    insert into rowcall.event
    select e.* from due, jsonb_populate_record(null::rowcall.event, pruned_event || jsonb_build_object(
      'stream', rowcall.stream((pruned_event->>'table_id')::int, 0), 'xid', pg_current_xact_id()::text)) e
    where pruned_event is not null
    on conflict do nothing
  ), noted as (
    insert into rowcall.waited (event_id, handler_id, due_at, detail)
    select distinct on (event_id) event_id, handler, least(rowcall.timer_due_at(due_ms, event_id, handler), now()),
      coalesce(detail, jsonb_build_object('time', time_ms))
    from due
    on conflict (event_id, handler_id) do update set due_at = excluded.due_at, detail = excluded.detail
  )
  select array_agg(event_id order by due_ms, event_id), array_agg(key order by due_ms, event_id) into ids, keys from due;

  if ids is not null then perform rowcall.hold(handler, ids, keys, packing); end if;
  return ids is not null;
end $$;

-- Since when a timer has been due. One that was set to a time in the past was not late before its event.
create or replace function rowcall.timer_due_at(due_ms bigint, event bigint, handler int) returns timestamptz
language sql stable as $$
  select greatest(to_timestamp(greatest(due_ms, 0) / 1000.0), (
    select e.at from rowcall.event e where e.table_id = (select h.table_id from rowcall.handler h where h.id = handler) and e.id = event))
$$;

-- Ends all of a handler's bursts now, and returns whether it had any.
create or replace function rowcall.end_bursts(handler int) returns boolean
language plpgsql set lock_timeout = '1s' as $$
begin
  perform rowcall.lock(handler);
  if not exists (select from rowcall.handler h where h.id = handler and h.definition->>'waits' = 'debounce') then return false; end if;
  while rowcall.fire(handler, rowcall.first_timers(handler, 9223372036854775807, 10000), null) loop end loop;
  return rowcall.set_alarm(handler);
end $$;
