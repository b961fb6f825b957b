-- Records what became of a job's events, and frees their keys. Safe to repeat.
--
-- `failures` lists {index, attempt, message, code, stack, delay_ms, holds_key}; one with no delay_ms is
-- dead. Every other event up to index `finished` is finished, unless it is in `returned`. Those, and all
-- from index `return_from` on, go back to the front of their keys' lines untried. The job is deleted once
-- nothing is left in it. `skipped` lists the finished events that the handler's `when` turned down.
-- Returns whether held events may have become due, or null if the job is gone.
create or replace function rowcall.settle(
  job_id bigint, finished int, failures json, returned int[], return_from int, skipped int[]
) returns boolean
language plpgsql
set enable_seqscan = off set enable_bitmapscan = off set jit = off set plan_cache_mode = force_generic_plan
as $$
declare
  handler int := (select handler_id from rowcall.job where id = job_id);
  j rowcall.job;
  turn bigint;
  left_job bigint[] := '{}';
  kept_events bigint[];
  kept_keys bigint[];
  handled bigint[];
  waiting bigint[];
begin
  perform pg_advisory_xact_lock(rowcall.lock_space(), handler);
  select * into j from rowcall.job where id = job_id for update;
  if not found then return null; end if;

  if failures is not null or returned <> '{}' or return_from <= cardinality(j.event_ids) then
    turn := -nextval('rowcall.turn');
    -- An index within j.done is finished whatever the worker believes: it never heard that its commit worked.
    with leaving as (
      select e.id, e.key, e.index, f.attempt, f.message, f.code, f.stack, f.delay_ms,
        coalesce(f.attempt, coalesce(e.attempts, 0) + j.crashes) as attempts,
        f.index is not null and f.delay_ms is null as dead,
        coalesce(f.holds_key and e.key is not null, false) as holds_key
      from unnest(j.event_ids, j.keys, j.attempts) with ordinality e(id, key, attempts, index)
      left join json_to_recordset(failures)
        f(index bigint, attempt int, message text, code text, stack text, delay_ms float8, holds_key boolean)
        on f.index = e.index
      where e.id is not null and e.index > j.done
        and (f.index is not null or e.index >= return_from or e.index in (select unnest(returned)))
    ), noted as (
      insert into rowcall.failure (event_id, handler_id, attempt, message, code, stack)
      select id, handler, attempt, message, code, stack from leaving where attempt is not null
    ), buried as (
      insert into rowcall.dead_letter (handler_id, event_id, key, attempts, holds_key)
      select handler, id, key, attempts, holds_key from leaving where dead order by index
    ), held as (
      insert into rowcall.held (position, event_id, key, due_at, handler_id, attempts)
      select rowcall.position(turn, index), id, key,
        case
          when dead then 'infinity'
          when delay_ms is not null then clock_timestamp() + delay_ms * interval '1 ms'
          when key is null then now()
        end,
        handler, attempts
      from leaving where not dead or holds_key
    )
    select coalesce(array_agg(index), '{}') into left_job from leaving;
  end if;

  finished := greatest(finished, j.done);
  if left_job = '{}' and skipped = '{}' then
    handled := array_remove(j.event_ids[:finished], null);
    insert into rowcall.receipt (handler_id, outcome, events, span, event_ids)
    select handler, 'h', count(*), int8range(min(id), max(id), '[]'), handled
    from (select unnest(handled)) e(id) having count(*) > 0;
  else
    insert into rowcall.receipt (handler_id, outcome, events, span, event_ids)
    select handler, e.outcome, count(*), int8range(min(e.id), max(e.id), '[]'), array_agg(e.id)
    from (
      select id, case when index in (select unnest(skipped)) then 's' else 'h' end::"char" as outcome
      from unnest(j.event_ids[:finished]) with ordinality e(id, index)
      where id is not null and index not in (select unnest(left_job))
    ) e
    group by e.outcome;
  end if;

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
    -- A crash that loses this commit only runs the job's last events again: no later event of their keys
    -- can have started, because making a job is durable and flushes everything before it.
    perform set_config('synchronous_commit', 'off', true);
    delete from rowcall.job where id = job_id;
  end if;

  waiting := rowcall.held_keys(handler, j.keys);
  if waiting = '{}' then return turn is not null; end if;
  perform rowcall.wake(handler, array(select unnest(waiting) except select unnest(kept_keys)));
  return true;
end $$;
