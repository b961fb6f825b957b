-- The columns of a table's primary key, with each one's place in it. None if it has no primary key.
create or replace function rowcall.key_columns(relation regclass) returns table (place bigint, name name, type text)
language sql stable as $$
  select k.place, a.attname, format_type(a.atttypid, a.atttypmod)
  from pg_constraint, unnest(conkey) with ordinality k(attnum, place), pg_attribute a
  where conrelid = relation and contype = 'p' and a.attrelid = relation and a.attnum = k.attnum
$$;
