-- A stream's events that a snapshot cannot see: those of transactions that were still running, or had
-- not begun. Costs only as much as it returns.
create or replace function rowcall.unseen(stream bigint, seen pg_snapshot) returns setof rowcall.event
language sql stable as $$
  select e.* from rowcall.event e where e.stream = $1 and e.xid >= pg_snapshot_xmax(seen)
  union all
  select e.* from pg_snapshot_xip(seen) running(xid),
    lateral (select * from rowcall.event e where e.stream = $1 and e.xid = running.xid offset 0) e
$$;
