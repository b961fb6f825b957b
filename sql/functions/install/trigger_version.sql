-- Changes whenever one of a table's triggers is altered, so that even a trigger that was disabled and
-- enabled again between two checks is noticed. Comparable only within one era, which it starts with.
create or replace function rowcall.trigger_version(t rowcall.watched_table) returns text
language sql stable as $$
  select rowcall.era() || ':' || string_agg(xmin::text, ',' order by tgname)
  from pg_trigger where tgrelid = (select rowcall.table_of(t)) and rowcall.trigger_table(tgname) = t.id
$$;
