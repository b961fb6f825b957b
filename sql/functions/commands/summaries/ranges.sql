-- The log, as ranges of the index event_by_xid. Each event is in one summary of its stream, or in one uncovered range.

-- The streams in which a table has events. It goes down from the newest, since pruning leaves dead entries at the oldest.
create or replace function rowcall.streams(watched int) returns setof bigint
language sql stable as $$
  with recursive found(stream) as (
    select rowcall.stream(watched + 1, 0)
    union all
    select (select e.stream from rowcall.event e where e.stream >= rowcall.stream(watched, 0) and e.stream < found.stream
      order by e.stream desc limit 1)
    from found where found.stream is not null
  )
  select stream from found where stream < rowcall.stream(watched + 1, 0)
$$;

-- Those from before a restore do not count: the stream of backfilled rows goes on, perhaps with lower transaction ids.
create or replace function rowcall.summaries(stream bigint) returns setof rowcall.summary
language sql stable as $$
  select * from rowcall.summary s where s.stream = $1 and s.era = rowcall.era()
$$;

create or replace function rowcall.uncovered(stream bigint)
returns table (after_xid xid8, after_id bigint, last_xid xid8, last_id bigint)
language sql stable as $$
  select * from (
    select lag(s.last_xid, 1, '0') over w, lag(s.last_id, 1, 0::bigint) over w, s.after_xid, s.after_id
    from (
      select after_xid, after_id, last_xid, last_id from rowcall.summaries($1)
      union all select '9223372036854775807', 0, '9223372036854775807', 0
    ) s
    window w as (order by s.last_xid, s.last_id)
  ) r(after_xid, after_id, last_xid, last_id)
  where (r.after_xid, r.after_id) < (r.last_xid, r.last_id)
$$;

-- Give `most` if it is known. Before Postgres 18, the scan would otherwise go on to the end of the last transaction.
create or replace function rowcall.events_in(stream bigint, after_xid xid8, after_id bigint, last_xid xid8, last_id bigint, most int)
returns setof rowcall.event
language sql stable as $$
  select * from rowcall.event e where e.stream = $1 and (e.xid, e.id) > ($2, $3) and (e.xid, e.id) <= ($4, $5)
  order by e.xid, e.id limit most
$$;
