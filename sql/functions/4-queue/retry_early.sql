-- Makes a handler's retries due now, unless it is paused or their events have failed since `worker` started.
-- Returns how many are `due`, how many are `left` waiting, and how many `dead` letters the handler has.
--
-- An early attempt takes the place of the last one, so that no number of them uses up an event's attempts. The
-- first is never given back, since a handler may take attempt 1 to mean that nothing has been done yet. A retry
-- is left waiting if it would still be the last of `max_attempts`.
create or replace function rowcall.retry_early(handler int, max_attempts int, worker text) returns json
language plpgsql as $$
declare
  started timestamptz := (select w.started_at from rowcall.worker w where w.id = worker);
  queue_ids bigint[];
  waiting_count int;
begin
  with waiting as materialized (
    select j.id, greatest(j.attempts[1] - 1, 1) as used from rowcall.job j
    where j.handler_id = handler and j.run_at > now() and j.run_at < 'infinity' and rowcall.is_retry(j)
      and not (select h.paused from rowcall.handler h where h.id = handler)
      and not exists (
        select from rowcall.failure f where f.event_id = j.event_ids[1] and f.handler_id = handler and f.at > started)
    for update of j skip locked
  ), due as (
    update rowcall.job j set run_at = now(), attempts = array[w.used]
    from waiting w where j.id = w.id and w.used + 1 < max_attempts
    returning j.queue_id
  )
  select array(select queue_id from due), (select count(*) from waiting) into queue_ids, waiting_count;
  perform rowcall.make_due(queue_ids);
  return json_build_object(
    'due', cardinality(queue_ids),
    'left', waiting_count - cardinality(queue_ids),
    'dead', (select count(*) from rowcall.dead_letter d where d.handler_id = handler));
end $$;
