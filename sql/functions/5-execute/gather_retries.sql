-- Moves a share of a handler's other due retries into one that is about to run. Each waits as a job of its own,
-- but after an outage they should run in batches and at the speed of a backlog.
create or replace function rowcall.gather_retries(j rowcall.job, packing json) returns rowcall.job
language plpgsql as $$
declare
  slots int := packing->>'slots';
  due int;
begin
  -- Someone has brought this one forward, and so perhaps others too.
  if j.run_at > now() then
    update rowcall.job set run_at = now() where id = any (array(
      select id from rowcall.job other
      where handler_id = j.handler_id and run_at > now() and (select q.run_at <= now() from rowcall.in_queue(other.queue_id) q)
      limit 10000 for update skip locked));
  end if;
  select count(*) into due
  from (select from rowcall.job where handler_id = j.handler_id and run_at <= now() limit slots * (packing->>'maxSize')::int) d;

  with chosen as materialized (
    select id, queue_id from rowcall.job other
    where id = any (array(select id from rowcall.due_jobs(j.handler_id, greatest((packing->>'minSize')::int, due / slots) - 1)))
      and rowcall.is_retry(other)
    for update skip locked
  ), gathered as (
    -- One that a runner has locked meanwhile is not dequeued, and stays as it is.
    delete from rowcall.job
    where id = any (array(select id from chosen where queue_id in (select rowcall.dequeue(array(select queue_id from chosen)))))
    returning event_ids[1] as event_id, keys[1] as key, attempts[1] as attempts
  )
  select j.event_ids || array_agg(g.event_id), j.keys || array_agg(g.key), j.attempts || array_agg(g.attempts)
  into j.event_ids, j.keys, j.attempts
  from (select * from gathered order by event_id) g;
  return j;
end $$;
