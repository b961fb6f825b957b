-- The columns of a table that its account has described.
create or replace function rowcall_sql.described(synced text) returns text[]
language sql stable security definer set search_path = pg_catalog, pg_temp as $$
  select array(select name from rowcall.synced_column where table_name = synced)
$$;

-- Refuses a write that would change a synced table and not its provider. Its arguments are the table's name and the
-- provider's other columns. It catches mistakes, and is no privilege: any role can set rowcall.direct_writes.
create or replace function rowcall_sql.guard() returns trigger
language plpgsql set search_path = pg_catalog, pg_temp as $$
declare
  what text := lower(tg_op);
  was jsonb;
  theirs text[];
begin
  if tg_op = 'UPDATE' then
    was := to_jsonb(old);
    theirs := tg_argv[1:] || rowcall_sql.described(tg_argv[0]);
    select 'change to ' || quote_ident(key) into what from jsonb_each(to_jsonb(new)) where key = any (theirs) and value <> was->key limit 1;
    if not found then return new; end if;
  end if;
  raise feature_not_supported using
    hint = 'To change only the table, connect straight to Postgres and first run: set rowcall.direct_writes = on',
    message = format('%s is synced, and this %s would not reach its provider. %s', tg_argv[0], what,
      case when current_setting('rowcall.sql_port', true) = 'on'
        then 'The SQL port sends only a plain INSERT, UPDATE or DELETE of under 1 MB: none in a function, on a view, or by MERGE, COPY or TRUNCATE. If this is one, name the table with its schema.'
        else 'Write through Rowcall''s SQL port, the proxy that `rowcall run --sql-port` serves.' end);
end $$;
