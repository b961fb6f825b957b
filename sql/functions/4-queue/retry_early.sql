-- Makes a handler's retries due now, unless it is paused or their events have failed since `worker` started.
-- Returns how many are `due`, and how many `dead` letters the handler has. If it is `shared` with another worker,
-- which may take them and has other code, they are only counted.
--
-- An early attempt takes the place of the last one, so that many of them use up no more attempts than one. The
-- first is never given back, since a handler may take attempt 1 to mean that nothing has been done yet.
create or replace function rowcall.retry_early(handler int, worker text) returns json
language plpgsql as $$
declare
  started timestamptz := (select w.started_at from rowcall.worker w where w.id = worker);
  shared boolean := exists (
    select from rowcall.worker w, unnest(w.serves) served
    where w.id <> worker and w.expires_at > now() and split_part(served, ':', 1) = handler::text);
  queue_ids bigint[];
  waiting_count int;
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
    from waiting w where j.id = w.id and not shared
    returning j.queue_id
  )
  select array(select queue_id from due), (select count(*) from waiting) into queue_ids, waiting_count;
  perform rowcall.reschedule(queue_ids, now());
  return json_build_object(
    'due', waiting_count,
    'shared', shared,
    'dead', (select count(*) from rowcall.dead_letter d where d.handler_id = handler));
end $$;
