-- SQL fragments for walking a table in primary key order, all null if it has no primary key. `to_text`
-- gives a row's key as text[], and `from_text` turns such an array, written $key, back into values.
create or replace function rowcall.primary_key(
  relation regclass, out columns text, out descending text, out to_text text, out from_text text
)
language sql stable as $$
  select string_agg(quote_ident(name), ',' order by place),
    string_agg(quote_ident(name) || ' desc', ',' order by place),
    'array[' || string_agg(quote_ident(name) || '::text', ',' order by place) || ']',
    string_agg(format('($key::text[])[%s]::%s', place, type), ',' order by place)
  from rowcall.key_columns(relation)
$$;
