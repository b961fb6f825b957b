-- Every event that a cursor has yet to read, in no order.
create or replace function rowcall.unread(c rowcall.cursor) returns setof rowcall.event
language sql stable as $$
  select e.* from rowcall.unseen(c.stream, c.seen, rowcall.horizon(c)) e where rowcall.is_unread(c, e.stream, e.xid, e.id)
  union all
  select e.* from rowcall.event e
  where c.stream <> rowcall.stream(c.table_id, rowcall.era())
    and e.table_id = c.table_id and e.id > c.floor_id and e.stream not in (c.stream, rowcall.stream(c.table_id, 0))
  union all
  select e.* from rowcall.event e
  where e.stream = rowcall.stream(c.table_id, 0) and e.xid = c.backfill_xid and e.id + 0 > c.backfill_after
  union all
  select e.* from rowcall.replayed(c) e
$$;
