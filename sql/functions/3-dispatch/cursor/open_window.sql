-- Opens the window of events that are visible in `upto` and not yet seen. An empty one is passed at once.
create or replace function rowcall.open_window(c rowcall.cursor, upto pg_snapshot) returns rowcall.cursor
language plpgsql stable as $$
begin
  select min(e.id) - 1, max(e.id), nullif(count(*), 0) > 2000 into c.after_id, c.last_id, c.dense
  from rowcall.unseen(c.stream, c.seen) e where pg_visible_in_snapshot(e.xid, open_window.upto);

  if c.last_id is null then c.seen := upto; else c.upto := upto; end if;
  return c;
end $$;
