-- Checks these handlers' next jobs against the queue, where someone may have removed, failed or moved them, and
-- queues again those that nothing would run. Looking at only a few hundred keeps it cheap however many wait.
--
-- `unstarted` lists the jobs that the worker `me` has locked and was not running. Only it can tell whether the
-- queue's reply was lost or is still on its way.
create or replace function rowcall.check_jobs(me text, handlers int[]) returns json
language plpgsql
set enable_seqscan = off set enable_bitmapscan = off set jit = off set plan_cache_mode = force_generic_plan
as $$
declare
  lost bigint[];
  unstarted text[];
begin
  handlers := array(select h from unnest(handlers) h where exists (select from rowcall.job where handler_id = h offset 0));
  with next as materialized (
    select j.id, j.run_at, q.run_at as queued_for, q.runner,
      (select w.id from rowcall.worker w where q.runner = any (w.runners)) as worker
    from unnest(handlers) h,
    lateral (
      select id, queue_id, run_at from rowcall.job
      where handler_id = h and id not in (select unnest(w.jobs) from rowcall.worker w)
      order by run_at limit 500 / greatest(cardinality(handlers), 1) + 2
    ) j
    left join lateral (select * from rowcall.in_queue(j.queue_id) offset 0) q on true
  ), moved as (
    update rowcall.job j set run_at = (select queued_for from next where id = j.id)
    where id = any (array(
      select id from rowcall.job where id = any (array(select id from next where runner is null and queued_for <> run_at))
      for update skip locked))
  )
  select array_agg(id) filter (where queued_for is null or (runner is not null and worker is null)),
    coalesce(array_agg(id) filter (where worker = me), '{}')
  into lost, unstarted from next;

  return json_build_object('requeued', rowcall.requeue(lost), 'unstarted', unstarted);
end $$;
