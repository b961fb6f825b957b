-- The number and the lowest id of the events in rowcall.unread(c) that a handler with these operations counts, up to
-- a time if one is given. It reads only those that no summary answers for.
create or replace function rowcall.count_unread(c rowcall.cursor, wanted "char"[], until timestamptz, out total bigint, out first bigint)
language plpgsql stable
set enable_seqscan = off set enable_bitmapscan = off set jit = off set plan_cache_mode = force_generic_plan
as $$
declare
  unwanted "char"[] := array(select unnest('{i,u,d,t}'::"char"[]) except select unnest(wanted));
  -- But for these transactions, an event is unread if one of its stream with a lower xid and id is.
  odd xid8[] := array(select pg_snapshot_xip(c.seen) union select pg_snapshot_xip(c.upto)) || c.backfill_xid;
begin
  with spans(stream, from_xid, to_xid) as (
    -- The transactions in which rowcall.unread looks.
    select c.stream, lower(xids)::text::xid8, (upper(xids) - 1)::text::xid8
    from unnest(rowcall.ended(rowcall.horizon(c)) - rowcall.ended(c.seen)) xids
    union all select rowcall.stream(c.table_id, 0), c.backfill_xid, c.backfill_xid where c.backfill_xid is not null
    union all select s, '0', '9223372036854775807' from rowcall.streams(c.table_id) s
    where c.stream <> rowcall.stream(c.table_id, rowcall.era()) and s not in (c.stream, rowcall.stream(c.table_id, 0))
  ), summarized as materialized (
    select s.stream, s.after_xid, s.after_id, s.last_xid, s.last_id, s.events, s.ops, s.op_counts, s.op_min_ids, case
      when s.after_xid < s.last_xid and exists (select from unnest(odd) xid where xid between s.after_xid and s.last_xid) then 'some'
      when not rowcall.is_unread(c, s.stream, s.last_xid, s.max_id) then 'none'
      when rowcall.is_unread(c, s.stream, s.after_xid, s.min_id) and until is null
        -- Someone may have emptied the log by hand.
        and exists (select from rowcall.event e where e.table_id = c.table_id and e.id = s.min_id offset 0) then 'all'
      else 'some'
    end as unread
    from (select distinct stream from spans) one, lateral (select * from rowcall.summaries(one.stream) offset 0) s
  ), to_scan(stream, after_xid, after_id, last_xid, last_id, events, all_unread) as materialized (
    select stream, after_xid, after_id, last_xid, last_id, events, false from summarized where unread = 'some'
    union all
    select p.stream,
      greatest(r.after_xid, p.from_xid), case when r.after_xid < p.from_xid then 0 else r.after_id end,
      least(r.last_xid, p.to_xid), case when r.last_xid > p.to_xid then 9223372036854775807 else r.last_id end,
      null, p.stream = c.stream and c.upto is null
    from (select distinct stream from spans) one cross join rowcall.uncovered(one.stream) r
    join spans p on p.stream = one.stream and p.from_xid <= r.last_xid and p.to_xid >= r.after_xid
  )
  select coalesce(sum(count), 0), min(min) into total, first from (
    select o.count, o.min from summarized s, unnest(s.ops, s.op_counts, s.op_min_ids) o(op, count, min)
    where s.unread = 'all' and o.op <> all (unwanted)
    union all
    select n.* from to_scan r, lateral (
      select count(*), min(e.id) from rowcall.events_in(r.stream, r.after_xid, r.after_id, r.last_xid, r.last_id, r.events) e
      where e.op <> all (unwanted) and (until is null or e.at <= until) and (r.all_unread or rowcall.is_unread(c, e.stream, e.xid, e.id))
    ) n
    union all
    select count(*), min(e.id) from rowcall.replayed(c) e where e.op <> all (unwanted) and (until is null or e.at <= until)
  ) counted;
end $$;
