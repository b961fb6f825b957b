-- Puts back in the queue the jobs that nothing would run, and returns how many that was as `freed`.
--
-- First it forgets the workers whose leases have run out and those in `gone`, ends their sessions so that a
-- frozen one holds no locks, and unlocks their jobs. Then it checks each handler's next jobs against the queue,
-- where someone may have removed, failed or moved them. Looking no further keeps it cheap however many wait.
--
-- `unstarted` lists the jobs that the worker `me` has locked and was not running. Only it can tell whether the
-- queue's reply was lost or is still on its way.
create or replace function rowcall.recover(me text, gone text[]) returns json
language plpgsql
set enable_bitmapscan = off set jit = off set plan_cache_mode = force_generic_plan
as $$
declare
  dead rowcall.worker;
  freed int := 0;
  lost bigint[];
  unstarted text[];
begin
  if not pg_try_advisory_xact_lock(rowcall.lock_space(), -3) then return '{"freed": 0, "unstarted": []}'; end if;

  for dead in delete from rowcall.worker where expires_at < clock_timestamp() or id = any (gone) returning * loop
    perform pg_terminate_backend(pid) from pg_stat_activity
    where application_name like 'rowcall % ' || dead.id and usename = current_user and datname = current_database();
    freed := freed + rowcall.unlock(dead.runners);
  end loop;

  with next as materialized (
    select j.id, j.run_at, q.run_at as queued_for, q.runner,
      (select w.id from rowcall.worker w where q.runner = any (w.runners)) as worker
    from rowcall.handler h,
    lateral (select id, queue_id, run_at from rowcall.job where handler_id = h.id order by run_at limit 500) j
    left join lateral (select * from rowcall.in_queue(j.queue_id) offset 0) q on true
    where not rowcall.is_running(j.id)
  ), moved as (
    update rowcall.job j set run_at = n.queued_for
    from (
      select j.id, n.queued_for from next n join rowcall.job j on j.id = n.id
      where n.runner is null and n.queued_for <> n.run_at for update of j skip locked
    ) n
    where j.id = n.id
  )
  select array_agg(id) filter (where queued_for is null or (runner is not null and worker is null)),
    coalesce(array_agg(id) filter (where worker = me), '{}')
  into lost, unstarted from next;

  return json_build_object('freed', freed + rowcall.requeue(lost), 'unstarted', unstarted);
end $$;
