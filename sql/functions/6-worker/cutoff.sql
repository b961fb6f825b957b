-- The time before which a table's finished events, or with null every table's, may go. The longest that any of
-- its handlers asks for counts, and `days` if it has none.
create or replace function rowcall.cutoff(watched int, days float8) returns timestamptz
language sql stable as $$
  select now() - coalesce(max(retention_days), days) * interval '24 hours' from rowcall.handler where coalesce(table_id = watched, true)
$$;
