-- rowcall.read with a short cut, by which a live event needs one round trip instead of two. If just one event
-- is ahead of the cursor, its op is in `ops`, it is no import and its key is plain and free, this moves the
-- cursor and makes the event's job, claimed by `pool`. It then returns the event with no state after it.
create or replace function rowcall.take(
  handler int, fingerprint text, max_events int, max_bytes int, ops text, ordering jsonb, job_id bigint, pool text
) returns table (id bigint, op "char", at bigint, shape text, row_text text, old_text text, origin text, cause text, state json)
language plpgsql
set enable_seqscan = off set enable_bitmapscan = off set jit = off set plan_cache_mode = force_generic_plan
as $$
declare
  ahead int;
  from_cursor text;
  snapshot pg_snapshot;
  job_keys bigint[];
begin
  -- One statement, so that the events are counted in the very snapshot that the cursor moves to.
  select e.id, e.op, rowcall.epoch_ms(e.at), e.shape, e.row_text, e.old_text, e.origin, e.cause,
    count(*) over (), c::text, pg_current_snapshot()
  into id, op, at, shape, row_text, old_text, origin, cause, ahead, from_cursor, snapshot
  from rowcall.cursor c, lateral (select * from rowcall.unseen(c.stream, c.seen) limit 2) e
  where c.handler_id = handler and c.stream = rowcall.stream(c.table_id, rowcall.era())
    and c.upto is null and c.backfill_xid is null and c.replay_since is null
    -- Only the state tells the worker of these.
    and not exists (select from rowcall.held w where w.handler_id = handler and w.due_at < 'infinity')
    and not exists (select from rowcall.backfill b where b.handler_id = handler and b.finished_at is null and b.error is null);

  if ahead = 1 and strpos(ops, op::text) > 0 and origin is distinct from 'rowcall:import' then
    job_keys := rowcall.plain_key(ordering, shape, row_text);
  end if;

  if job_keys is not null then
    perform pg_advisory_xact_lock(rowcall.lock_space(), handler);
    with moved as (
      update rowcall.cursor c set seen = snapshot
      from rowcall.handler h
      where c.handler_id = handler and c::text = from_cursor
        and h.id = handler and h.fingerprint = take.fingerprint and not h.paused
        and not exists (select from rowcall.job j where j.handler_id = handler and j.keys && array[job_keys[1], 0])
        and not exists (select from rowcall.held w where w.handler_id = handler and w.key in (job_keys[1], 0))
      returning c.handler_id
    )
    insert into rowcall.job (id, handler_id, event_ids, keys, attempts)
    select job_id, handler_id, array[take.id], job_keys, '{}' from moved;
    if found then
      perform rowcall.add_jobs(handler, array[job_id], pool);
      return next;
      return;
    end if;
  end if;

  return query select * from rowcall.read(handler, fingerprint, max_events, max_bytes, null);
end $$;
