-- Those of some other handlers, given as 'id:fingerprint', that have read exactly what the cursor `c` has, so that its
-- next page is theirs too. Each gets its own cursor `from` and `to`, as `c` has `moved`, and what else rowcall.read would say.
create or replace function rowcall.level_with(c rowcall.cursor, moved rowcall.cursor, others text[], with_columns boolean)
returns json[]
language plpgsql stable as $$
declare
  other record;
  level json[] := '{}';
begin
  for other in
    select h.id, o::text as cursor, o.floor_id, h.kept_for
    from rowcall.handler h join rowcall.cursor o on o.handler_id = h.id
    where h.id || ':' || h.fingerprint = any (others) and h.table_id = c.table_id and not h.paused
      and not rowcall.uses_key_0(h) and o.backfill_xid is null and o.replay_since is null
      and not exists (select from rowcall.backfill b where b.handler_id = h.id and b.finished_at is null and b.error is null)
      and (o.stream, o.upto::text, o.after_id) is not distinct from (c.stream, c.upto::text, c.after_id)
      and (o.seen::text = c.seen::text or not rowcall.differ(c.stream, o.seen, c.seen))
  loop
    if moved.stream is not null then moved.handler_id := other.id; moved.floor_id := other.floor_id; end if;
    level := level || json_build_object(
      'id', other.id, 'from', other.cursor, 'to', case when moved.stream is not null then moved::text end,
      'orderColumns', case when with_columns then rowcall.order_columns(other.id) end,
      'keptFor', array_remove(array[other.kept_for], null));
  end loop;
  return level;
end $$;

-- Whether either snapshot sees an event of a stream that the other does not.
create or replace function rowcall.differ(stream bigint, one pg_snapshot, other pg_snapshot) returns boolean
language plpgsql stable as $$
begin
  return exists (select from rowcall.unseen(stream, one, other) offset 0) or exists (select from rowcall.unseen(stream, other, one) offset 0);
end $$;
