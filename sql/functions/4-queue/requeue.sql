-- Gives each of these jobs a new place in the queue, for its own time, and returns how many that was.
create or replace function rowcall.requeue(job_ids bigint[]) returns int
language plpgsql
set enable_seqscan = off set enable_bitmapscan = off set jit = off set plan_cache_mode = force_generic_plan
as $$
declare
  former bigint[];
begin
  select array_agg(id), array_agg(queue_id) into job_ids, former
  from (select id, queue_id from rowcall.job where id = any (job_ids) for update skip locked) j;
  if job_ids is null then return 0; end if;
  perform rowcall.dequeue(former);
  perform rowcall.enqueue(job_ids, 1);
  return cardinality(job_ids);
end $$;
