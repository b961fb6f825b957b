-- Takes over a job that graphile-worker has given to `runner`, and returns its unfinished events in the columns
-- of rowcall.read, up to max_bytes. The `state` of each is [index, key, attempts, crashes, waited]. After them
-- comes one row with only the job's `state`. A job that is gone gives no rows, and so does an alarm, which is run here.
--
-- Each claim has the next number, and only the latest may write to the job. Claim 0 needs no call: it belongs
-- to the worker that dispatched the job, if the job's first run is there.
create or replace function rowcall.claim(job_id bigint, queue_id bigint, runner text, max_bytes int, packing json)
returns table (
  id bigint, op "char", at bigint, shape text, row_text text, old_text text, origin text, cause text, caused_by text, context text,
  state json
)
language plpgsql
set enable_seqscan = off set enable_bitmapscan = off set jit = off set plan_cache_mode = force_generic_plan
set lock_timeout = '1s'
as $$
declare
  j rowcall.job;
  runs int;
begin
  perform rowcall.lock(handler_id) from rowcall.job job where job.id = job_id and job.event_ids = '{}';
  select * into j from rowcall.job job where job.id = job_id and job.queue_id = claim.queue_id for update;
  if not found then return; end if;
  -- graphile-worker unlocks a job after four hours, even if its worker is still running it.
  select q.runs into runs from rowcall.in_queue(queue_id) q where q.runner = claim.runner;
  if not found or rowcall.is_running(job_id, but_for => runner) then
    raise exception 'another worker has this job' using errcode = 'RC001';
  end if;

  if j.event_ids = '{}' then
    perform rowcall.ring(j, packing);
    return;
  end if;

  if rowcall.is_retry(j) then j := rowcall.gather_retries(j, packing); end if;
  update rowcall.job job
  set event_ids = j.event_ids, keys = j.keys, attempts = j.attempts,
    claim = job.claim + 1, run_at = least(run_at, now()), crashes = crashes + (runs > 1)::int,
    noted_crashes = noted_crashes + noted_running::int, noted_running = false
  where job.id = job_id
  returning * into j;

  return query
  select p.id, p.op, p.at, p.shape, p.row_text, p.old_text, p.origin, p.cause, p.caused_by, p.context, p.state
  from (
    select e.id, rowcall.sendable_op(e) as op, rowcall.epoch_ms(e.at) as at, rowcall.sendable(e.shape) as shape,
      rowcall.sendable(e.row_text) as row_text, rowcall.sendable(e.old_text) as old_text, rowcall.sendable(e.origin) as origin,
      rowcall.sendable(e.cause) as cause, rowcall.caused_by(e.cause) as caused_by, rowcall.sendable(e.context) as context, item.index,
      json_build_array(item.index, item.key, coalesce(item.attempts, 0) + j.crashes,
        case when j.noted_index = item.index then j.noted_crashes else 0 end,
        (select coalesce(w.detail, '{}') from rowcall.waited w where w.event_id = e.id and w.handler_id = j.handler_id)) as state,
      sum(coalesce(octet_length(e.row_text), 0) + coalesce(octet_length(e.old_text), 0))
        over (order by item.index rows between unbounded preceding and 1 preceding) as bytes_before
    from rowcall.cursor c,
    unnest(j.event_ids, j.keys, j.attempts) with ordinality item(id, key, attempts, index),
    lateral (select * from rowcall.event e where e.table_id = c.table_id and e.id = item.id offset 0) e
    where c.handler_id = j.handler_id and item.index > j.done
  ) p
  where coalesce(p.bytes_before, 0) < max_bytes
  order by p.index;

  state := json_build_object('claim', j.claim, 'crashes', j.crashes,
    'keptFor', (select array_remove(array[definition, kept_for], null) from rowcall.handler h where h.id = j.handler_id));
  return next;
end $$;
