-- All that Rowcall knows of graphile-worker's tables. It has a copy of them to itself, in rowcall_jobs.

create or replace function rowcall.add_task(handler int) returns void
language sql as $$
  insert into rowcall_jobs._private_tasks (identifier) values ('handler_' || handler) on conflict do nothing
$$;

create or replace function rowcall.task_id(handler int) returns int
language sql stable as $$
  select id from rowcall_jobs._private_tasks where identifier = 'handler_' || handler
$$;

create or replace function rowcall.remove_task(handler int) returns void
language sql as $$
  with task as (delete from rowcall_jobs._private_tasks where identifier = 'handler_' || handler returning id)
  delete from rowcall_jobs._private_jobs where task_id in (select id from task)
$$;

-- graphile-worker's own add_jobs would notify the application's workers too, would choose the ids, and
-- in 0.17 uses up one value of an int4 sequence on each call. With a `pool`, the jobs begin claimed by it.
create or replace function rowcall.add_jobs(handler int, ids bigint[], pool text default null) returns void
language plpgsql set plan_cache_mode = force_generic_plan as $$
begin
  insert into rowcall_jobs._private_jobs (id, task_id, locked_by, locked_at) overriding system value
  select unnest(ids), t.id, pool, case when pool is not null then now() end
  from rowcall_jobs._private_tasks t where t.identifier = 'handler_' || handler;
end $$;

-- Each job, with the pool that has claimed it. `lost` is true if graphile-worker has dropped it unsettled.
create or replace function rowcall.claims() returns table (job bigint, handler int, pool text, lost boolean)
language sql stable as $$
  select j.id, j.handler_id, g.locked_by, g.id is null
  from rowcall.job j left join rowcall_jobs._private_jobs g on g.id = j.id
$$;

-- Deletes what dead pools left behind, and keeps graphile-worker from unlocking a job after four hours.
create or replace function rowcall.tidy_claims() returns void
language sql as $$
  delete from rowcall_jobs._private_jobs g
  where g.locked_at < now() - interval '1 minute' and not exists (select from rowcall.job j where j.id = g.id);
  update rowcall_jobs._private_jobs set locked_at = now() where locked_at < now() - interval '1 hour';
$$;
