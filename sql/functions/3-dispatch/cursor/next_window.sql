-- Opens a cursor's next window, if there is anything to read. After a restore it first finishes each
-- older era, and then begins the next era from nothing.
create or replace function rowcall.next_window(c rowcall.cursor) returns rowcall.cursor
language plpgsql stable as $$
declare
  live bigint := rowcall.stream(c.table_id, rowcall.era());
  next record;
begin
  while c.stream <> live loop
    c := rowcall.open_window(c, rowcall.horizon(c));
    if c.upto is not null then return c; end if;

    select e.stream, e.id into next from rowcall.event e
    where e.table_id = c.table_id and e.id > c.floor_id and e.stream not in (c.stream, rowcall.stream(c.table_id, 0))
    order by e.id limit 1;
    c.floor_id := coalesce(
      (select max(e.id) from rowcall.event e where e.table_id = c.table_id and e.stream + 0 = c.stream and e.id > c.floor_id),
      c.floor_id);
    c.stream := coalesce(next.stream, live);
    c.seen := '1:1:';
  end loop;
  return rowcall.open_window(c, pg_current_snapshot());
end $$;
