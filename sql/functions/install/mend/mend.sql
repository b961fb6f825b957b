-- What is wrong with the objects in Rowcall's schemas, and the statement that mends each, in order.
create or replace function rowcall.flaws() returns table (code text, name text, fix text)
language sql as $$
  select 'wrong_owner', * from rowcall.wrong_owners('{}')
  union all select 'wrong_privilege', * from rowcall.wrong_privileges()
  union all select 'sequence_behind', * from rowcall.wrong_sequences()
$$;

-- Ends an install that has changed something, or has found a flaw. `made` lists the tables of its sources.
create or replace function rowcall.mend(made text[]) returns void
language plpgsql as $$
declare
  statement text;
begin
  foreach statement in array array(select fix from rowcall.wrong_owners(made)) loop execute statement; end loop;
  foreach statement in array array(select fix from rowcall.flaws()) loop execute statement; end loop;
end $$;

create or replace function rowcall.schemas() returns oid[]
language sql stable as $$ select array(select oid from pg_namespace where nspname ~ '^rowcall(_capture|_jobs|_sql)?$') $$;
