-- Records what became of a job's events, and frees their keys. Safe to repeat.
--
-- `failures` lists {index, attempt, message, code, stack, delay_ms, holds_key}. One with a delay_ms becomes a
-- job of its own, which keeps its key, and one with none is dead. Every other event up to index `finished` is
-- finished, unless it is in `returned`. Those, and all from index `return_from` on, go back untried, in front
-- of their keys' held events. The job is deleted once nothing is left in it. `skipped` lists the finished events
-- that the handler's `when` turned down.
--
-- A failure with `set_aside` is an event for another definition. It becomes a job that keeps its key and is never
-- due, until rowcall.take_up. If that has run already, it goes back untried.
--
-- Returns whether it may have made jobs, or null if this one is gone. Raises if it has a later claim.
create or replace function rowcall.settle(
  job_id bigint, finished int, failures json, returned int[], return_from int, skipped int[],
  claim int default 0, packing json default null
) returns boolean
language plpgsql
set enable_seqscan = off set enable_bitmapscan = off set jit = off set plan_cache_mode = force_generic_plan
set lock_timeout = '1s'
as $$
declare
  handler int := (select handler_id from rowcall.job where id = job_id);
  j rowcall.job;
  front bigint;
  left_job bigint[] := '{}';
  retries bigint[];
  failed_keys bigint[];
  failed bigint[];
  handled bigint[];
  passed_over bigint[];
  kept_events bigint[];
  kept_keys bigint[];
begin
  perform rowcall.lock(handler);
  select * into j from rowcall.job where id = job_id for update;
  if not found then return null; end if;
  if j.claim <> claim then raise exception 'another worker has this job' using errcode = 'RC001'; end if;

  if failures is not null or returned <> '{}' or return_from <= cardinality(j.event_ids) then
    front := -nextval('rowcall.held_position') * 65536;
    -- An index within j.done is finished whatever the worker believes: it never heard that its commit worked.
    with leaving as (
      select e.id, e.key, e.index, f.attempt, f.message, f.code, f.stack, f.delay_ms,
        coalesce(f.set_aside and (select kept_for is not null from rowcall.handler one where one.id = handler), false) as set_aside,
        coalesce(e.attempts, 0) + j.crashes as attempts, coalesce(f.holds_key and e.key is not null, false) as holds_key
      from unnest(j.event_ids, j.keys, j.attempts) with ordinality e(id, key, attempts, index)
      left join json_to_recordset(failures)
        f(index bigint, attempt int, message text, code text, stack text, delay_ms float8, holds_key boolean, set_aside boolean)
        on f.index = e.index
      where e.id is not null and e.index > j.done
        and (f.index is not null or e.index >= return_from or e.index in (select unnest(returned)))
    ), noted as (
      insert into rowcall.failure (event_id, handler_id, attempt, message, code, stack, holds_key)
      select id, handler, attempt, message, code, stack, case when key is not null then holds_key end from leaving where attempt is not null
    ), retried as (
      insert into rowcall.job (handler_id, run_at, event_ids, keys, attempts)
      select handler, clock_timestamp() + delay_ms * interval '1 ms', array[id], array[key], array[attempt]
      from leaving where delay_ms is not null
      union all
      select handler, 'infinity', array[id], array[key], array[attempts] from leaving where set_aside
      returning id
    ), dead as (
      insert into rowcall.dead_letter (handler_id, event_id, key, attempts, holds_key)
      select handler, id, key, attempt, holds_key from leaving where attempt is not null and delay_ms is null order by index
    ), held as (
      insert into rowcall.held (position, event_id, key, handler_id, attempts)
      select front + index, id, key, handler, attempts from leaving where attempt is null and not set_aside
    )
    select coalesce(array_agg(index), '{}'), array(select id from retried),
      array_agg(key) filter (where delay_ms is not null or holds_key or set_aside), array_agg(id) filter (where attempt is not null)
    into left_job, retries, failed_keys, failed from leaving;
    perform rowcall.enqueue(retries, 1);
    perform rowcall.trim_failures(handler, failed);
  end if;

  finished := greatest(finished, j.done);
  handled := array_remove(j.event_ids[:finished], null);
  if left_job <> '{}' or skipped <> '{}' then
    select array_agg(id) filter (where index not in (select unnest(skipped))), array_agg(id) filter (where index in (select unnest(skipped)))
    into handled, passed_over
    from unnest(j.event_ids[:finished]) with ordinality e(id, index)
    where id is not null and index not in (select unnest(left_job));
  end if;
  perform rowcall.forget_steps(handler, handled || passed_over);
  insert into rowcall.receipt (handler_id, outcome, events, span, event_ids)
  select handler, r.outcome::"char", cardinality(r.ids), (select int8range(min(id), max(id), '[]') from (select unnest(r.ids)) e(id)), r.ids
  from (values ('h', handled), ('s', passed_over)) r(outcome, ids) where r.ids <> '{}';

  if finished < least(return_from - 1, cardinality(j.event_ids)) then
    select array_agg(case when stays then id end order by index), array_agg(case when stays then key end order by index)
    into kept_events, kept_keys
    from (
      select e.*, e.index > finished and e.index not in (select unnest(left_job)) as stays
      from unnest(j.event_ids, j.keys) with ordinality e(id, key, index)
    ) e;
  end if;

  if array_remove(kept_events, null) <> '{}' then
    update rowcall.job set event_ids = kept_events, keys = kept_keys, done = finished where id = job_id;
  else
    -- A crash that loses this commit only runs the job's last events again. No later event of their keys
    -- can have started, since taking a job from the queue is durable, and flushes everything before it.
    perform set_config('synchronous_commit', 'off', true);
    delete from rowcall.job where id = job_id;
  end if;

  if front is not null or kept_keys is not null then
    j.keys := array(select unnest(j.keys) except select unnest(kept_keys || failed_keys));
  end if;
  return rowcall.free_keys(handler, j.keys, packing) or front is not null;
end $$;
