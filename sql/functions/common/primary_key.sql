-- SQL fragments for walking a table in primary key order, all null if it has no primary key. `to_text` gives a
-- row's key as text[], and `from_text` is a format that turns such an array back into values. Neither uses a cast,
-- which the table's owner could define. `schemas` have the operators that compare as the key's index does.
create or replace function rowcall.primary_key(
  relation regclass, out columns text, out descending text, out to_text text, out from_text text, out schemas text
)
language sql stable as $$
  select string_agg(quote_ident(name), ',' order by place),
    string_agg(quote_ident(name) || ' desc', ',' order by place),
    'array[' || string_agg(format('pg_catalog.concat(%I)', name), ',' order by place) || ']',
    string_agg('%L' || case when t.typtype = 'c' then '::' || replace(type, '%', '%%') else '' end, ',' order by place),
    (select string_agg(opcnamespace::regnamespace::text, ',') from pg_index join pg_opclass c on c.oid = any (indclass)
      where indrelid = relation and indisprimary and opcnamespace <> 'pg_catalog'::regnamespace)
  from rowcall.key_columns(relation) k
  join pg_attribute a on a.attrelid = relation and a.attname = k.name join pg_type t on t.oid = a.atttypid
$$;
