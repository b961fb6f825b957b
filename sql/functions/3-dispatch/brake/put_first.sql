-- Picks up to `most` of a handler's events that are due, and puts their keys at the front of the queue, shared among
-- `job_count` jobs. That is how a braked worker chooses what to fetch. `way` is a Way from src/core/3-dispatch/brake.ts,
-- and `arrived` lists events that count as new whatever their ids are. 'newest' is as 'new' but with retries too,
-- and 'named' takes only those events.
--
-- A key moves with all that its job has of it, in order, so what runs first is always the first of its key.
-- Returns whether it found any, which it does not if the handler is paused or has another definition.
create or replace function rowcall.put_first(
  handler int, fingerprint text, way text, most int, arrived bigint[], job_count int, priority int
) returns boolean
language plpgsql
set enable_seqscan = off set enable_bitmapscan = off set jit = off set plan_cache_mode = force_generic_plan
set lock_timeout = '1s'
as $$
declare
  has_timers boolean;
  job_ids bigint[];
  lines bigint[];  -- a key or, for an event that has none, its id negated
  split bigint[];
  first_jobs bigint[];
  other_jobs bigint[];
begin
  if way <> 'named' then perform set_config('synchronous_commit', 'off', true); end if;
  perform rowcall.lock(handler);
  select h.definition ? 'waits' into has_timers from rowcall.handler h
  where h.id = handler and h.fingerprint = put_first.fingerprint and not h.paused;
  if not found then return false; end if;
  if has_timers and way not in ('retry', 'named') then perform rowcall.fire_newest(handler, most); end if;

  select array_agg(job_id), array_agg(line) into job_ids, lines from (
    select j.id as job_id, coalesce(e.key, -e.id) as line
    from rowcall.job j, lateral (select * from rowcall.in_queue(j.queue_id) offset 0) q,
      unnest(j.event_ids[j.done + 1:], j.keys[j.done + 1:], j.attempts[j.done + 1:]) e(id, key, attempts)
    where j.handler_id = handler and j.run_at <= now() and q.runner is null and q.run_at <= now() and e.id is not null
      and case way when 'new' then coalesce(e.attempts, 0) = 0 when 'retry' then e.attempts > 0
        when 'named' then e.id = any (arrived) else true end
    order by
      case way
        when 'retry' then -date_part('epoch', j.run_at)
        when 'any' then coalesce(e.attempts, 0) + random()
        else -coalesce(array_position(arrived, e.id), 0) end,
      case when has_timers and way in ('new', 'newest') then
        (select w.due_at from rowcall.waited w where w.event_id = e.id and w.handler_id = handler) end desc nulls last,
      e.id desc
    limit most
  ) picked;
  if job_ids is null then return false; end if;

  -- A job that has been run keeps its count of crashes, and one event needs no splitting. Those go first as they are.
  split := array(
    select id from rowcall.job j
    where id = any (job_ids) and cardinality(event_ids) > 1 and (claim, done, crashes) = (0, 0, 0)
      and (select q.runs = 0 from rowcall.in_queue(j.queue_id) q) and not rowcall.is_running(id)
    for update skip locked);
  perform rowcall.set_priority(array(select queue_id from rowcall.job where id = any (job_ids) and id <> all (split)), priority);

  -- The parts get new ids, since the worker that dispatched a job may still have its events in memory. One that
  -- a runner has locked meanwhile is not dequeued, and stays as it is.
  with taken as (
    delete from rowcall.job
    where id = any (split) and queue_id in (select rowcall.dequeue(array(select queue_id from rowcall.job where id = any (split))))
    returning *
  ), events as materialized (
    select j.id as job_id, j.run_at, e.id, e.key, coalesce(e.attempts, 0) as attempts, e.index, array_position(lines, coalesce(e.key, -e.id)) as place
    from taken j, unnest(j.event_ids, j.keys, j.attempts) with ordinality e(id, key, attempts, index)
    where e.id is not null
  ), firsts as (
    insert into rowcall.job (handler_id, run_at, event_ids, keys, attempts)
    select handler, min(run_at), array_agg(id order by place, index), array_agg(key order by place, index), array_agg(attempts order by place, index)
    from (select *, dense_rank() over w as line, count(*) over w as so_far from events where place is not null window w as (order by place)) e
    group by line % job_count, so_far / 4000
    returning id
  ), others as (
    insert into rowcall.job (handler_id, run_at, event_ids, keys, attempts)
    select handler, run_at, array_agg(id order by index), array_agg(key order by index), array_agg(attempts order by index)
    from events where place is null group by job_id, run_at
    returning id
  )
  select array(select id from firsts), array(select id from others) into first_jobs, other_jobs;
  perform rowcall.enqueue(first_jobs, priority);
  perform rowcall.enqueue(other_jobs, 1);
  return true;
end $$;
