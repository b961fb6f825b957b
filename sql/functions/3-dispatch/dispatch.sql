-- Moves a handler's cursor past a page from rowcall.read and, in the same transaction, turns the page's
-- events into jobs. The arrays list the events job by job: the first sizes[1] are one job, and so on. Any left
-- over go to rowcall.hold, and so does each event whose key is busy.
--
-- Returns the busy keys and each job's id, which is null if all its keys were busy. Returns null if another
-- worker moved the cursor first.
create or replace function rowcall.dispatch(
  handler int, fingerprint text, from_cursor text, to_cursor text, event_ids bigint[], keys bigint[], sizes int[], packing json
) returns json
language plpgsql
set enable_seqscan = off set enable_bitmapscan = off set jit = off set plan_cache_mode = force_generic_plan
set lock_timeout = '1s'
as $$
declare
  old rowcall.cursor := from_cursor::rowcall.cursor;
  new rowcall.cursor := to_cursor::rowcall.cursor;
  busy bigint[];
  made bigint[] := '{}';
  job_id bigint;
  job_events bigint[];
  job_keys bigint[];
  size int;
  first int := 1;
begin
  -- If a crash loses this commit, the page is just read again. No handler has started on it, since taking
  -- a job from the queue is durable, and flushes everything before it.
  perform set_config('synchronous_commit', 'off', true);

  -- This also takes the handler's lock.
  update rowcall.cursor c
  set stream = new.stream, floor_id = new.floor_id, seen = new.seen, upto = new.upto, after_id = new.after_id,
    last_id = new.last_id, dense = new.dense, backfill_xid = new.backfill_xid, backfill_after = new.backfill_after,
    replay_since = new.replay_since, replay_after = new.replay_after, replay_last = new.replay_last
  from rowcall.handler h
  where c.handler_id = handler and c::text = old::text
    and h.id = handler and h.fingerprint = dispatch.fingerprint and not h.paused;
  if not found then return null; end if;

  busy := rowcall.busy_keys(handler, keys);
  foreach size in array sizes loop
    job_events := event_ids[first : first + size - 1];
    job_keys := keys[first : first + size - 1];
    first := first + size;
    if busy <> '{}' then
      select array_agg(e.id order by e.n), array_agg(e.key order by e.n) into job_events, job_keys
      from unnest(job_events, job_keys) with ordinality e(id, key, n)
      where e.key is null or e.key not in (select unnest(busy));
    end if;
    insert into rowcall.job (handler_id, event_ids, keys, attempts)
    select handler, job_events, job_keys, '{}' where job_events is not null
    returning id into job_id;
    made := made || job_id;
  end loop;
  -- These go first, since the worker that asks for them next has their events in memory.
  perform rowcall.enqueue(array_remove(made, null), 0);

  if busy <> '{}' or first <= cardinality(event_ids) then
    perform rowcall.hold(handler, array_agg(e.id order by e.n), array_agg(e.key order by e.n), packing)
    from unnest(event_ids, keys) with ordinality e(id, key, n)
    where e.n >= first or e.key in (select unnest(busy));
  end if;

  return json_build_object('busy', busy, 'jobs', made::text[]);
end $$;
