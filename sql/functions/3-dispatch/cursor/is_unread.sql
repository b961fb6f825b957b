-- Whether a cursor has yet to read an event of its table. A replay is not counted.
create or replace function rowcall.is_unread(c rowcall.cursor, stream bigint, xid xid8, id bigint) returns boolean
language sql immutable as $$
  select case
    when stream = c.stream then not pg_visible_in_snapshot(xid, c.seen)
      and (c.upto is null or id > c.after_id or not pg_visible_in_snapshot(xid, c.upto))
    when stream = rowcall.stream(c.table_id, 0) then coalesce(xid = c.backfill_xid and id > c.backfill_after, false)
    else id > c.floor_id
  end
$$;
