-- The first events of one phase of a cursor, in order. Each query fits just one index.
create or replace function rowcall.upcoming(c rowcall.cursor, phase text, size int) returns setof rowcall.event
language plpgsql stable as $$
begin
  if phase = 'window' and not c.dense then
    return query select * from rowcall.unseen(c.stream, c.seen, c.upto) e where e.id + 0 > c.after_id order by e.id + 0 limit size;
  elsif phase = 'window' then
    return query select * from rowcall.event e
      where e.table_id = c.table_id and e.id > c.after_id and e.id <= c.last_id
        and e.stream + 0 = c.stream and pg_visible_in_snapshot(e.xid, c.upto) and not pg_visible_in_snapshot(e.xid, c.seen)
      order by e.id limit size;
  elsif phase = 'replay' then
    return query select * from rowcall.replayed(c) e order by e.id limit size;
  else
    return query select * from rowcall.event e
      where e.stream = rowcall.stream(c.table_id, 0) and e.xid = c.backfill_xid and e.id + 0 > c.backfill_after
      order by e.id + 0 limit size;
  end if;
end $$;
