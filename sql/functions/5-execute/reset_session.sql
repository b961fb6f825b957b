-- Undoes whatever a handler has done to its session. This is `discard all`, less the role, which the caller must reset
-- to get here, and less prepared statements, since pg counts on its own. `prepared` is null unless there are others.
--
-- It runs after each call, so it is a procedure, which needs no plan, and it assigns where `perform` would start a query.
create or replace procedure rowcall.reset_session(inout prepared boolean default null)
language plpgsql as $$
declare
  ignored text;
begin
  reset all;
  execute 'close all';
  unlisten *;
  discard temp;
  discard sequences;
  ignored := pg_advisory_unlock_all();
  perform from pg_prepared_statement() where from_sql;
  prepared := nullif(found, false);
end $$;
