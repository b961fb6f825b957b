-- Opens the window of events that are visible in `upto` and not yet seen. An empty one is passed at once.
create or replace function rowcall.open_window(c rowcall.cursor, upto pg_snapshot) returns rowcall.cursor
language plpgsql stable as $$
declare
  transactions int;
begin
  select min(e.id) - 1, max(e.id), count(*) > 2000 into c.after_id, c.last_id, c.dense
  from (select id from rowcall.unseen(c.stream, c.seen) where pg_visible_in_snapshot(xid, open_window.upto) limit 2001) e;

  if c.dense then
    -- A large window is often a few large transactions, and then the first event of each is enough to look at.
    with recursive firsts as (
      (select e.xid, e.id from rowcall.event e
        where e.stream = c.stream and e.xid >= pg_snapshot_xmax(c.seen) order by e.xid, e.id limit 1)
      union all
      select n.xid, n.id from firsts f, lateral (
        select e.xid, e.id from rowcall.event e where e.stream = c.stream and e.xid > f.xid order by e.xid, e.id limit 1
      ) n
    )
    select count(*), min(id) - 1 into transactions, c.after_id from (select id from firsts limit 100) f;

    if transactions < 100 and not exists (
      select from pg_snapshot_xip(c.seen) running(xid),
        lateral (select from rowcall.event e where e.stream = c.stream and e.xid = running.xid limit 1) e
    ) then
      select max(e.id) into c.last_id from rowcall.event e where e.table_id = c.table_id;
    else
      select min(e.id) - 1, max(e.id) into c.after_id, c.last_id
      from rowcall.unseen(c.stream, c.seen) e where pg_visible_in_snapshot(e.xid, open_window.upto);
    end if;
  end if;

  if c.last_id is null then c.seen := upto; else c.upto := upto; end if;
  return c;
end $$;
