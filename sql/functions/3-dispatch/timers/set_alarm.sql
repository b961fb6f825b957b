-- Keeps a handler's alarm, which is a job with no events, due when its first timer is, or at `not_before`.
-- Returns whether that changed anything. The caller holds the handler's lock.
--
-- The later timers are not in the queue, since a fetch that finds nothing reads past every job that is there.
create or replace function rowcall.set_alarm(handler int, not_before timestamptz default null) returns boolean
language plpgsql
set enable_seqscan = off set enable_bitmapscan = off set jit = off set plan_cache_mode = force_generic_plan
as $$
declare
  first_ms bigint := (select due_ms from rowcall.timer where handler_id = handler and due_ms is not null order by due_ms limit 1);
  -- A time may have lost its microseconds on the way, so a timer is due when its millisecond is over.
  wanted timestamptz := greatest(to_timestamp(greatest(first_ms + 1, 0) / 1000.0), not_before, clock_timestamp());
  j rowcall.job;
begin
  select * into j from rowcall.job where id = (select job_id from rowcall.alarm where handler_id = handler) for update;
  if first_ms is null then
    if j.id is null then return false; end if;
    delete from rowcall.job where id = j.id;
    perform rowcall.dequeue(array[j.queue_id]);
  elsif j.id is null then
    insert into rowcall.job (handler_id, run_at, event_ids, keys, attempts) values (handler, wanted, '{}', '{}', '{}') returning * into j;
    perform rowcall.enqueue(array[j.id], 1);
    insert into rowcall.alarm (handler_id, job_id) values (handler, j.id) on conflict (handler_id) do update set job_id = j.id;
  elsif j.run_at = wanted or greatest(j.run_at, wanted) <= clock_timestamp() then
    return false;
  else
    update rowcall.job set run_at = wanted where id = j.id;
    perform rowcall.reschedule(array[j.queue_id], wanted);
  end if;
  return true;
end $$;
