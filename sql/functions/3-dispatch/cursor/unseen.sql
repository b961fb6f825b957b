-- The ids of the transactions that had ended in a snapshot: all below its xmax, less those that it lists as running.
create or replace function rowcall.ended(snapshot pg_snapshot) returns int8multirange
language sql stable as $$
  select ('{(,' || regexp_replace(split_part(snapshot::text, ':', 3), '([0-9]+),?', E'\\1),(\\1,', 'g')
    || pg_snapshot_xmax(snapshot)::text || ')}')::int8multirange
$$;

-- A stream's events that are visible in `upto` and not in `seen`. It costs only as much as it returns, since it
-- steps over the transactions that are still running, however much they have written, and stops before later ones.
create or replace function rowcall.unseen(stream bigint, seen pg_snapshot, upto pg_snapshot) returns setof rowcall.event
language sql stable as $$
  select e.* from unnest(rowcall.ended(upto) - rowcall.ended(seen)) xids, lateral (
    select * from rowcall.event e
    where e.stream = $1 and e.xid >= lower(xids)::text::xid8 and e.xid < upper(xids)::text::xid8 offset 0
  ) e
$$;

-- A snapshot that sees all that can be read of a cursor's stream. In an older era, every transaction has ended.
create or replace function rowcall.horizon(c rowcall.cursor) returns pg_snapshot
language sql stable as $$
  select case when c.stream = rowcall.stream(c.table_id, rowcall.era()) then pg_current_snapshot()
    else '9223372036854775807:9223372036854775807:' end
$$;
