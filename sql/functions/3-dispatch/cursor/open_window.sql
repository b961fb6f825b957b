-- Opens the window of events that are visible in `upto` and not yet seen. An empty one is passed at once.
--
-- Paging by xid reads the whole window again for each page. Paging by id reads it once, along with whatever else
-- lies between its ends, which after a late commit can be most of the log. So a small window is paged by id only if
-- its ends are close.
create or replace function rowcall.open_window(c rowcall.cursor, upto pg_snapshot) returns rowcall.cursor
language plpgsql stable as $$
begin
  select min(e.id) - 1, max(e.id), nullif(count(*), 0) > 2000 or max(e.id) - min(e.id) < count(*) * count(*) / 32
  into c.after_id, c.last_id, c.dense
  from rowcall.unseen(c.stream, c.seen, open_window.upto) e;

  if c.last_id is null then c.seen := upto; else c.upto := upto; end if;
  return c;
end $$;
