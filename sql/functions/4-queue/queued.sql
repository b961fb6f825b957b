-- How many of a handler's jobs are ready to be taken, up to `most`, and the milliseconds until another is.
-- Null if the handler is paused or has another definition.
create or replace function rowcall.queued(handler int, fingerprint text, most int) returns json
language plpgsql stable
set enable_seqscan = off set enable_bitmapscan = off set jit = off set plan_cache_mode = force_generic_plan
as $$
begin
  return (
    select json_build_object(
      'ready', (
        select count(*) from (
          select from rowcall.job j, lateral (select * from rowcall.in_queue(j.queue_id) offset 0) q
          where j.handler_id = handler and j.run_at <= now() and q.runner is null order by j.run_at limit most
        ) ready),
      'nextMs', (
        select date_part('epoch', min(j.run_at) - now()) * 1000 from rowcall.job j
        where j.handler_id = handler and j.run_at > now() and j.run_at < 'infinity'))
    from rowcall.handler h where h.id = handler and h.fingerprint = queued.fingerprint and not h.paused
  );
end $$;
