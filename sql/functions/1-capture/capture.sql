-- The triggers' function. It runs only for one with no WHEN clause, as release 0.1 made them. Its arguments are
-- the table's id and `privacy`. Anyone may put it on a table, so rowcall.is_genuine always checks which that is.
create or replace function rowcall.capture() returns trigger
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
  if tg_op = 'TRUNCATE' then
    perform rowcall_capture.log(tg_argv[0]::int, null, 't', tg_relid::regclass, null, null);
  else
    perform rowcall_capture.log(
      tg_argv[0]::int, null, case tg_op when 'INSERT' then 'i' when 'UPDATE' then 'u' else 'd' end::"char",
      case when tg_op = 'DELETE' then old else new end, case when tg_op = 'UPDATE' then old end, nullif(tg_argv[1], '')::jsonb);
  end if;
  return null;
end $$;
