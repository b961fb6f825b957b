-- How many of a handler's jobs are ready to be taken, up to `most`, and the milliseconds until another is.
-- Null if the handler is paused or has another definition.
create or replace function rowcall.ready_jobs(handler int, fingerprint text, most int) returns json
language plpgsql stable
set enable_seqscan = off set enable_bitmapscan = off set jit = off set plan_cache_mode = force_generic_plan
as $$
begin
  return (
    select json_build_object(
      'ready', (select count(*) from rowcall.due_jobs(handler, most)),
      'nextMs', (
        select date_part('epoch', min(j.run_at) - now()) * 1000 from rowcall.job j
        where j.handler_id = handler and j.run_at > now() and j.run_at < 'infinity'))
    from rowcall.handler h where h.id = handler and h.fingerprint = ready_jobs.fingerprint and not h.paused
  );
end $$;

-- The first of a handler's jobs that are due and unlocked. It gives up behind a thousand that are not.
create or replace function rowcall.due_jobs(handler int, most int) returns setof rowcall.job
language sql stable as $$
  select j.* from (select * from rowcall.job where handler_id = handler and run_at <= now() order by run_at limit most + 1000) j,
    lateral (select * from rowcall.in_queue(j.queue_id) offset 0) q
  where q.runner is null and q.run_at <= now() limit most
$$;
