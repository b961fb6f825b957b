-- Changes whenever one of a table's triggers is altered, so that even a trigger that was disabled and
-- enabled again between two checks is noticed. Comparable only within one era, which it starts with.
create or replace function rowcall.trigger_version(table_id int) returns text
language sql stable as $$
  select rowcall.era() || ':' || string_agg(xmin::text, ',' order by tgname)
  from pg_trigger
  where tgname in ('00_rowcall_' || table_id, '00_rowcall_truncate_' || table_id) and tgparentid = 0
    and not tgisinternal
$$;
