-- Moves a handler's cursor past a page from rowcall.read and, in the same transaction, turns the page's
-- events into jobs. The arrays list the events job by job: the first sizes[1] are for job_ids[1], and so
-- on, and any left over are held. So is each event whose key is in another job or has events held.
-- The jobs begin claimed by `pool`.
--
-- Returns the keys that were blocked in this way, or null if another worker moved the cursor first.
create or replace function rowcall.dispatch(
  handler int, fingerprint text, from_cursor text, to_cursor text,
  event_ids bigint[], keys bigint[], job_ids bigint[], sizes int[], pool text
) returns json
language plpgsql
set enable_seqscan = off set enable_bitmapscan = off set jit = off set plan_cache_mode = force_generic_plan
as $$
declare
  old rowcall.cursor := from_cursor::rowcall.cursor;
  new rowcall.cursor := to_cursor::rowcall.cursor;
  blocked bigint[] := '{}';
  made bigint[] := '{}';
  job_events bigint[];
  job_keys bigint[];
  first int := 1;
begin
  perform pg_advisory_xact_lock(rowcall.lock_space(), handler);

  update rowcall.cursor c
  set stream = new.stream, floor_id = new.floor_id, seen = new.seen, upto = new.upto, after_id = new.after_id,
    last_id = new.last_id, dense = new.dense, backfill_xid = new.backfill_xid, backfill_after = new.backfill_after,
    replay_since = new.replay_since, replay_after = new.replay_after, replay_last = new.replay_last
  from rowcall.handler h
  where c.handler_id = handler and c::text = old::text
    and h.id = handler and h.fingerprint = dispatch.fingerprint and not h.paused;
  if not found then return null; end if;

  if rowcall.is_busy(handler) then
    blocked := rowcall.held_keys(handler, keys) || array(
      select key from unnest(keys) key where key is not null
      intersect select unnest(j.keys) from rowcall.job j where j.handler_id = handler
    );
  end if;

  for i in 1 .. cardinality(job_ids) loop
    job_events := event_ids[first : first + sizes[i] - 1];
    job_keys := keys[first : first + sizes[i] - 1];
    first := first + sizes[i];
    if blocked <> '{}' then
      select array_agg(e.id order by e.n), array_agg(e.key order by e.n) into job_events, job_keys
      from unnest(job_events, job_keys) with ordinality e(id, key, n)
      where e.key is null or e.key not in (select unnest(blocked));
      continue when job_events is null;
    end if;
    insert into rowcall.job (id, handler_id, event_ids, keys, attempts)
    values (job_ids[i], handler, job_events, job_keys, '{}');
    made := made || job_ids[i];
  end loop;
  if made <> '{}' then
    perform rowcall.add_jobs(handler, made, pool);
  else
    -- No handler starts on the strength of this commit, so if a crash loses it, the page is just read again.
    perform set_config('synchronous_commit', 'off', true);
  end if;

  if blocked <> '{}' or first <= cardinality(event_ids) then
    perform rowcall.hold(handler, array_agg(e.id order by e.n), array_agg(e.key order by e.n))
    from unnest(event_ids, keys) with ordinality e(id, key, n)
    where e.n >= first or e.key in (select unnest(blocked));
  end if;

  return to_json(blocked);
end $$;
