-- The schema of the SQL port. It is installed only when that is turned on, and each file may be run again.
-- Nothing in it depends on a synced table's columns, so it blocks no migration.
do $$ begin
  if to_regnamespace('rowcall_sql') is null then create schema rowcall_sql; end if;

  -- A write that the port has been told of, by the hash of its text, and then what came of it. See 5-send.sql.
  if to_regclass('rowcall_sql.request') is null then
    create unlogged table rowcall_sql.request (digest text primary key, made_at timestamptz not null default now(), reply jsonb);
  end if;
end $$;
