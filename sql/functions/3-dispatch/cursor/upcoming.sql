-- The first events of one phase of a cursor, in order. Only one branch runs, and each fits just one index.
create or replace function rowcall.upcoming(c rowcall.cursor, phase text, size int) returns setof rowcall.event
language sql stable as $$
  (select * from rowcall.unseen(c.stream, c.seen, c.upto) e
    where phase = 'window' and not c.dense and e.id + 0 > c.after_id
    order by e.id + 0 limit size)
  union all
  (select * from rowcall.event e
    where phase = 'window' and c.dense and e.table_id = c.table_id and e.id > c.after_id and e.id <= c.last_id
      and e.stream + 0 = c.stream and pg_visible_in_snapshot(e.xid, c.upto) and not pg_visible_in_snapshot(e.xid, c.seen)
    order by e.id limit size)
  union all
  (select * from rowcall.replayed(c) e where phase = 'replay' order by e.id limit size)
  union all
  (select * from rowcall.event e
    where phase = 'backfill' and e.stream = rowcall.stream(c.table_id, 0) and e.xid = c.backfill_xid
      and e.id + 0 > c.backfill_after
    order by e.id + 0 limit size)
$$;
