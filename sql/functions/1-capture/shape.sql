-- What is needed to read a record literal of this type after the table has changed: a JSON array of
-- [name, type oid, place in the primary key, number] for each column. The number, which survives a rename, is
-- left out if it is the column's position, and then so is a place of 0.
-- Type 0 marks a virtual generated column, which is left out of events.
--
-- Names and types come from the row type itself. pg_attribute would show a repeatable-read writer the
-- table as it was when its transaction began. rowcall_capture.log tells why this is immutable.
-- The sample must be null, or its columns' casts to json would run.
create or replace function rowcall.shape(sample anyelement) returns text
language plpgsql immutable as $$
declare
  relation oid := rowcall.relation(sample);
  names text[];
  types oid[];
  numbers int[];
begin
  execute 'select array(select json_object_keys(to_json(r.*))) from (select ($1).*) r' into names using sample;
  -- coalesce turns a domain into its base type, as a query's result does.
  execute format('select array[%s]::oid[]', (
    select string_agg(format('pg_typeof(coalesce(($1).%I, null))', name), ',' order by n)
    from unnest(names) with ordinality c(name, n)
  )) into types using sample;
  numbers := array(
    select n from generate_series(1, 1600) n where has_column_privilege(relation, n::int2, 'select') is not null limit cardinality(names));

  return (
    select '[' || coalesce(string_agg(
      '[' || concat_ws(',', to_json(c.name), case when a.attgenerated = 'v' then 0 else c.type end,
        case when c.number <> c.n then coalesce(k.place, 0) else k.place end, nullif(c.number, c.n)) || ']',
      ',' order by c.n), '') || ']'
    from unnest(names, types, numbers) with ordinality c(name, type, number, n)
    left join pg_attribute a on a.attrelid = relation and a.attnum = c.number
    left join (
      select attnum, place from pg_constraint, unnest(conkey) with ordinality k(attnum, place)
      where conrelid = relation and contype = 'p'
    ) k on k.attnum = a.attnum
  );
end $$;
