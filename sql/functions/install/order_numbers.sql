-- The numbers of the columns in a definition's order.by, or null unless the table has them all.
create or replace function rowcall.order_numbers(table_id int, definition jsonb) returns smallint[]
language sql stable as $$
  select case when count(*) = count(attnum) then array_agg(attnum order by c.n) end
  from rowcall.watched_table t cross join jsonb_array_elements_text(definition->'order'->'by') with ordinality c(name, n)
  left join pg_attribute on attrelid = to_regclass(t.name) and attname = c.name
  where t.id = table_id
$$;
