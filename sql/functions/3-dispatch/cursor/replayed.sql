-- The events that a cursor's replay has yet to send again.
create or replace function rowcall.replayed(c rowcall.cursor) returns setof rowcall.event
language sql stable as $$
  select e.* from rowcall.event e
  where e.table_id = c.table_id and e.id > c.replay_after and e.id <= c.replay_last and e.at >= c.replay_since
    and e.stream <> rowcall.stream(c.table_id, 0) and not rowcall.is_unread(c, e.stream, e.xid, e.id)
$$;
