-- What is needed to read a record literal of this type after the table has changed: a JSON array of
-- [name, type oid] for each column, with its place in the primary key as a third item where it has one.
-- Type 0 marks a virtual generated column, whose value a trigger cannot see.
--
-- Names and types come from the row type itself. pg_attribute would show a repeatable-read writer the
-- table as it was when its transaction began. rowcall.capture tells why this is immutable.
create or replace function rowcall.shape(sample anyelement) returns text
language plpgsql immutable as $$
declare
  relation oid := rowcall.relation(sample);
  names text[];
  types oid[];
begin
  execute 'select array(select json_object_keys(to_json(r.*))) from (select ($1).*) r' into names using sample;
  -- coalesce turns a domain into its base type, as a query's result does.
  execute format('select array[%s]::oid[]', (
    select string_agg(format('pg_typeof(coalesce(($1).%I, null))', name), ',' order by n)
    from unnest(names) with ordinality c(name, n)
  )) into types using sample;

  return (
    select '[' || coalesce(string_agg(
      '[' || concat_ws(',', to_json(c.name), case when a.attgenerated = 'v' then 0 else c.type end, k.place) || ']',
      ',' order by c.n), '') || ']'
    from unnest(names, types) with ordinality c(name, type, n)
    left join pg_attribute a on a.attrelid = relation and a.attname = c.name
    left join (
      select attnum, place from pg_constraint, unnest(conkey) with ordinality k(attnum, place)
      where conrelid = relation and contype = 'p'
    ) k on k.attnum = a.attnum
  );
end $$;
