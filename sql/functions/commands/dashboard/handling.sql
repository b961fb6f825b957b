-- What is known of each of these events in each handler of its table. `installed` is null if the event has left the log.
create or replace function rowcall.handling(ids bigint[], table_names text[])
returns table (
  event_id bigint, handler_id int, state text, due_ms bigint, receipt "char", finished_at timestamptz, installed boolean,
  backfilled boolean, dead_letter bigint
)
language sql stable set enable_seqscan = off set jit = off as $$
  select s.event_id, h.id, s.state, s.due_ms, r.outcome, r.at,
    case when e.id is not null then rowcall.is_unread(rowcall.first_cursor(h), e.stream, e.xid, e.id) end,
    e.stream = rowcall.stream(h.table_id, 0),
    (select max(d.id + 0) from rowcall.dead_letter d where d.event_id = s.event_id and d.handler_id + 0 = h.id)
  from (select name, array_agg(id) as ids from unnest(ids, table_names) given(id, name) group by name) given
  join rowcall.watched_table t on t.name = given.name
  join rowcall.handler h on h.table_id = t.id
  cross join rowcall.event_states(h.id, given.ids) s
  left join lateral (select id, stream, xid from rowcall.event e where e.table_id = t.id and e.id = s.event_id offset 0) e on true
  left join lateral (
    select * from (
      select outcome, at from rowcall.receipt r where r.span @> s.event_id and r.handler_id = h.id and s.event_id = any (r.event_ids) offset 0
    ) r order by at desc limit 1
  ) r on true
$$;
