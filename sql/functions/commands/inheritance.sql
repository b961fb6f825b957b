-- The events that a retiring handler still owes and that its heir will not read for itself, because they
-- were committed before the heir was installed. Those already read come first, each key's in order.
create or replace function rowcall.inheritance(retiring int, heir int) returns setof rowcall.event
language sql stable as $$
  select e.*
  from rowcall.cursor c,
  lateral (
    select item.id, 1 as stage, item.index as place
    from rowcall.job j, unnest(j.event_ids) with ordinality item(id, index) where j.handler_id = retiring and item.index > j.done
    union all
    select w.event_id, 2, w.position from rowcall.held w where w.handler_id = retiring
    union all
    select u.id, 3, u.id from rowcall.unread(c) u
  ) owed,
  rowcall.event e,
  (select rowcall.first_cursor(h) as start from rowcall.handler h where id = heir) h
  where c.handler_id = retiring and e.table_id = c.table_id and e.id = owed.id
    and not rowcall.is_unread(h.start, e.stream, e.xid, e.id)
  order by owed.stage, owed.place
$$;
