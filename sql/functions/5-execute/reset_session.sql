-- Undoes whatever a handler has done to its session. This is `discard all`, less the statements that pg has prepared
-- and still counts on, and less the cached plans.
--
-- It runs after each call, so it is a procedure with no arguments, which Postgres calls with the least work, and it
-- assigns where `perform` would start a query.
create or replace procedure rowcall.reset_session()
language plpgsql as $$
declare
  ignored text;
  prepared text;
begin
  set session authorization default;
  set role to default;
  reset all;
  execute 'close all';
  unlisten *;
  discard temp;
  discard sequences;
  ignored := pg_advisory_unlock_all();
  loop
    select name into prepared from pg_prepared_statement() where from_sql;
    exit when not found;
    execute format('deallocate %I', prepared);
  end loop;
end $$;
