-- Makes a handler's retries due now, unless it is paused or their events have failed since `worker` started.
-- Returns how many are `due`, and how many `dead` letters the handler has.
--
-- An early attempt takes the place of the last one, so that many of them use up no more attempts than one. The
-- first is never given back, since a handler may take attempt 1 to mean that nothing has been done yet.
create or replace function rowcall.retry_early(handler int, worker text) returns json
language plpgsql as $$
declare
  started timestamptz := (select w.started_at from rowcall.worker w where w.id = worker);
  queue_ids bigint[];
begin
  with waiting as materialized (
    select j.id from rowcall.job j
    where j.handler_id = handler and j.run_at > now() and j.run_at < 'infinity' and rowcall.is_retry(j)
      and not (select h.paused from rowcall.handler h where h.id = handler)
      and not exists (
        select from rowcall.failure f where f.event_id = j.event_ids[1] and f.handler_id = handler and f.at > started)
    for update of j skip locked
  ), due as (
    update rowcall.job j set run_at = now(), attempts = array[greatest(j.attempts[1] - 1, 1)]
    from waiting w where j.id = w.id
    returning j.queue_id
  )
  select array(select queue_id from due) into queue_ids;
  perform rowcall.make_due(queue_ids);
  return json_build_object(
    'due', cardinality(queue_ids),
    'dead', (select count(*) from rowcall.dead_letter d where d.handler_id = handler));
end $$;
