-- Summarizes the events that follow a stream's last summary. Returns 'made', or 'done' if there are too few, or 'busy'
-- if another worker is summarizing or pruning that table.
--
-- A summary stays true, since it ends before any transaction that is still running, and rowcall.prune deletes it with
-- the first of its events.
create or replace function rowcall.summarize(of_stream bigint) returns text
language plpgsql
set enable_seqscan = off set enable_bitmapscan = off set jit = off set plan_cache_mode = force_generic_plan
as $$
declare
  size constant int := 2000;
  max_bytes constant int := 16 * 1024 * 1024;
  watched int := of_stream >> 32;
  -- In an older era, every transaction has ended.
  horizon xid8 := case when of_stream in (rowcall.stream(watched, rowcall.era()), rowcall.stream(watched, 0))
    then pg_snapshot_xmin(pg_current_snapshot()) else '9223372036854775807' end;
  after record;
begin
  -- Once before the lock, which is a write, and again with it.
  for locked in 0..1 loop
    if locked = 1 then
      perform from rowcall.watched_table where id = watched for no key update skip locked;
      if not found then return 'busy'; end if;
    end if;
    select coalesce(s.last_xid, '0') as xid, coalesce(s.last_id, 0) as id into after
    from (select) one left join (select * from rowcall.summaries(of_stream) order by last_xid desc, last_id desc limit 1) s on true;
    if (select count(*) from rowcall.events_in(of_stream, after.xid, after.id, horizon, 0, size)) < size then return 'done'; end if;
  end loop;

  with batch as materialized (
    select * from (
      select e.xid, e.id, e.op, e.shape, e.row_text, e.old_text,
        sum(coalesce(octet_length(e.row_text), 0) + coalesce(octet_length(e.old_text), 0))
          over (order by e.xid, e.id rows between unbounded preceding and 1 preceding) as bytes_before
      from rowcall.events_in(of_stream, after.xid, after.id, horizon, 0, size) e
    ) e where coalesce(bytes_before, 0) < max_bytes
  ), parts as materialized (
    select shape, k.skipped from (select distinct shape from batch) s, rowcall.key_parts(shape) k
  ), by_op as (
    select op, count(*), min(id), max(id) from batch group by op
  )
  insert into rowcall.summary
  select of_stream, rowcall.era(), after.xid, after.id, last.xid, last.id,
    sum(count), min(min), max(max), array_agg(op), array_agg(count), array_agg(min),
    array(
      select distinct hashtext(rowcall.record_field(logged, skipped))
      from (select shape, row_text from batch union all select shape, old_text from batch) r(shape, logged) join parts using (shape)
      where logged is not null)
  from by_op, (select xid, id from batch order by xid desc, id desc limit 1) last
  group by last.xid, last.id;
  return 'made';
end $$;
