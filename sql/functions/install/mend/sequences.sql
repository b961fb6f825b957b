-- The sequences that no column owns, or that are behind their column. Logical replication does not move
-- sequences, and the scripts that set them afterwards find them by their columns.
--
-- Owning one is not left to a migration, since its lock stops writers until the install ends.
create or replace function rowcall.wrong_sequences() returns table (name text, fix text)
language plpgsql as $$
declare
  s record;
  used bigint;
  reached bigint;
begin
  return query
  select sequence, format('alter sequence %s owned by %s.%s', sequence, owner, col)
  from (values ('rowcall.event_id', 'rowcall.event', 'id'), ('rowcall.held_position', 'rowcall.held', 'turn')) v(sequence, owner, col)
  where pg_get_serial_sequence(owner, col) is null;

  for s in
    select c.oid::regclass as sequence, d.refobjid::regclass as owner, a.attname
    from pg_sequence join pg_class c on c.oid = seqrelid
    left join pg_depend d on (d.classid, d.objid) = ('pg_class'::regclass, c.oid) and d.deptype in ('a', 'i')
    left join pg_attribute a on (a.attrelid, a.attnum) = (d.refobjid, d.refobjsubid)
    where not seqcycle and c.relnamespace = any (rowcall.schemas())
  loop
    used := null;
    if s.sequence = 'rowcall.event_id'::regclass then
      used := rowcall.last_event_id();
    elsif s.owner is not null then
      execute format('select max(%I) from %s', s.attname, s.owner) into used;
    end if;
    execute format('select last_value - (not is_called)::int from %s', s.sequence) into reached;
    if reached < used then
      return query select s.sequence::text, format('select setval(%L, %s)', s.sequence, used);
    end if;
  end loop;
end $$;

-- The highest id that an event is known to have had. The event itself may have been pruned.
create or replace function rowcall.last_event_id() returns bigint
language sql stable as $$
  select greatest(
    (select max((select max(id) from rowcall.event where table_id = t.id)) from rowcall.watched_table t),
    (select max(floor_id) from rowcall.cursor),
    (select max(upper(span)) - 1 from (select span from rowcall.receipt order by at desc limit 100) r),
    (select max(event_id) from rowcall.held),
    (select max(event_id) from rowcall.timer where due_ms is not null),
    (select max(event_id) from rowcall.dead_letter),
    (select max(e) from rowcall.job, unnest(event_ids) e where not exists (select from rowcall.event))
  )
$$;
