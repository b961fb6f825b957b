-- The columns that make a handler's keys, as [name, number] pairs. They are the table's as it is now, so that a
-- row has one key in the events from before and after a migration. A table with no primary key borrows a partition's.
create or replace function rowcall.order_columns(handler int) returns json
language plpgsql stable as $$
declare
  h rowcall.handler;
  relation oid;
  names name[];
begin
  select * into h from rowcall.handler one where one.id = handler;
  if h.definition->>'order' in ('none', 'table') then return '[]'; end if;
  select rowcall.table_of(t) into relation from rowcall.watched_table t where id = h.table_id;

  if h.definition->>'order' = 'row' then
    select array_agg(name order by place) into names from rowcall.key_columns(relation);
    if names is null then
      -- pg_partition_tree would wait for each partition's lock.
      with recursive parts(relid) as (
        select relation union all select inhrelid from parts, pg_inherits, pg_class c where inhparent = relid and c.oid = inhrelid and c.relispartition
      )
      select k.names into names from parts p,
        lateral (select array_agg(name order by place) from rowcall.key_columns(p.relid)) k(names)
      where k.names is not null limit 1;
    end if;
  else
    names := array(select jsonb_array_elements_text(h.definition->'order'->'by'));
  end if;
  return to_json(array(
    select json_build_array(c.name, coalesce(
      (select attnum from pg_attribute where attrelid = relation and attname = c.name), h.order_numbers[c.n]))
    from unnest(names) with ordinality c(name, n) order by c.n
  ));
end $$;
