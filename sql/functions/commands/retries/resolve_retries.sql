-- Makes retries due now or skips them, of those event ids or that handler where given. Returns each one that it found,
-- with the state (see rowcall.turn_of) that kept it from being changed, if one did.
create or replace function rowcall.resolve_retries(ids bigint[], only_name text, skip boolean)
returns table (event_id bigint, handler_name text, obstacle text)
language plpgsql set enable_seqscan = off set enable_bitmapscan = off set jit = off as $$
declare
  h record;
  locked bigint[];
begin
  -- A worker that was lost must not come back to a job, and with no other worker nothing else would unlock it.
  perform rowcall.recover('{}');
  for h in
    select one.id, one.name from rowcall.handler one
    where coalesce(one.name = only_name, true) and exists (select from rowcall.retries(one.id, ids)) order by one.id
  loop
    perform rowcall.lock(h.id);
    -- A worker that takes one of these from now on must wait to claim it. One may have just done so, which is why
    -- each job's state is read again afterwards.
    locked := array(
      select j.id from rowcall.job j where j.id = any (array(
        select r.job_id from rowcall.retries(h.id, ids) r, rowcall.turn_of(r.job_id, r.queue_id, r.run_at, r.leads) turn
        where turn.state in ('waiting', 'held')))
      for update);
    if skip then
      return query select r.event_id, h.name, r.obstacle from rowcall.skip_retries(h.id, ids, locked) r;
    else
      return query select r.event_id, h.name, r.obstacle from rowcall.retry_now(h.id, ids, locked) r;
      perform rowcall.probe_next(h.id, ids);
    end if;
  end loop;
end $$;

-- Retries with their states, for a caller that has `locked` some jobs. Any other job was running a moment ago.
create or replace function rowcall.locked_retries(handler int, ids bigint[], locked bigint[])
returns table (event_id bigint, key bigint, attempts int, job_id bigint, place bigint, state text)
language sql stable as $$
  select r.event_id, r.key, r.attempts, r.job_id, r.place,
    case when turn.state <> 'set_aside' and r.job_id is not null and r.job_id not in (select unnest(locked)) then 'running' else turn.state end
  from rowcall.retries(handler, ids) r, rowcall.turn_of(r.job_id, r.queue_id, r.run_at, r.leads) turn
$$;
