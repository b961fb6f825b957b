-- Turns held events that are due into jobs of at most `size` events, using an id for each min_size.
-- An event brings along those that wait behind it, unless it has failed before and may well fail again.
-- Returns the ids of the jobs that it made, which begin claimed by `pool`.
create or replace function rowcall.promote(
  handler int, fingerprint text, job_ids bigint[], min_size int, size int, pool text
) returns json
language plpgsql
set enable_seqscan = off set enable_bitmapscan = off set jit = off set plan_cache_mode = force_generic_plan
as $$
declare
  slots int := cardinality(job_ids);
  made bigint[];
begin
  perform pg_advisory_xact_lock(rowcall.lock_space(), handler);
  perform from rowcall.handler h where h.id = handler and h.fingerprint = promote.fingerprint and not h.paused;
  if not found then return '[]'; end if;

  with heads as (
    select w.*, row_number() over (order by w.due_at, w.position) - 1 as rank,
      size / ceil(count(*) over () / slots::float8)::int as share
    from (
      select w.ctid as tid, w.* from rowcall.held w
      where w.handler_id = handler and w.due_at <= statement_timestamp()
      order by w.due_at, w.position limit slots * size
    ) w
  ), picked as (
    select tid, event_id, key, attempts, rank, 0 as depth from heads
    union all
    select w.tid, w.event_id, w.key, w.attempts, h.rank, row_number() over (partition by h.rank order by w.position) from heads h,
      lateral (
        select w.ctid as tid, w.event_id, w.key, w.attempts, w.position from rowcall.held w
        where w.key = h.key and w.handler_id = handler and w.position > h.position
        order by w.position limit h.share - 1
      ) w
    where h.attempts = 0 and h.share > 1
  ), taken as (
    delete from rowcall.held where ctid = any (array(select tid from picked))
  ), jobs as (
    insert into rowcall.job (id, handler_id, event_ids, keys, attempts)
    select job_ids[rank % spread + 1], handler, array_agg(event_id order by depth, rank),
      array_agg(key order by depth, rank), array_agg(attempts order by depth, rank)
    from picked, (select least(slots, ceil(count(*) / min_size::float8))::int as spread from picked) s
    group by rank % spread
    returning id
  )
  select array_agg(id) into made from jobs;

  if made is null then return '[]'; end if;
  perform rowcall.add_jobs(handler, made, pool);
  return to_json(made::text[]);
end $$;
