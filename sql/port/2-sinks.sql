-- A sink is a view that takes any write and keeps nothing. A statement that is aimed at one has its values typed
-- and computed by Postgres, locks no row, and reports its own kind and count to the client.
create or replace function rowcall_sql.pass() returns trigger
language plpgsql as $$
begin
  if tg_op = 'DELETE' then return old; end if;
  return new;
end $$;

-- These count the rows of an update and of a delete. They are two, since whoever may delete from a view may lock it.
do $$
declare
  op text;
begin
  foreach op in array '{update,delete}'::text[] loop
    continue when to_regclass(format('rowcall_sql.%s_tally', op)) is not null;
    execute format('create view rowcall_sql.%s_tally as select null::int as "rowcall tally";
      create trigger pass instead of %1$s on rowcall_sql.%1$s_tally for each row execute function rowcall_sql.pass()', op);
  end loop;
end $$;

-- A table's columns. `slot` is one's name in the update sink, which the table's own must not clash with. `type` is
-- never one of the user's, which a sink would keep from being dropped.
create or replace function rowcall_sql.columns(synced regclass) returns table (place int, name name, slot name, type text)
language sql stable set search_path = pg_catalog, pg_temp as $$
  with recursive typed as (
    select attnum, attname, atttypid, atttypmod from pg_attribute where attrelid = synced and attnum > 0 and not attisdropped
    union all
    select attnum, attname, typbasetype, typtypmod from typed join pg_type t on t.oid = atttypid where typtype = 'd'
  )
  select attnum::int, attname, (attnum || ' ' || attname)::name,
    case when typnamespace = 'pg_catalog'::regnamespace then format_type(atttypid, atttypmod) when typcategory = 'A' then 'text[]' else 'text' end
  from typed, lateral (select * from pg_type t where t.oid = atttypid offset 0) t where typtype <> 'd' order by attnum
$$;

-- The name of a synced table's insert sink. With " set" added, it is that of its update sink. A table with other
-- columns gets other sinks, so making them waits for no transaction, and prepared statements keep theirs.
create or replace function rowcall_sql.sinks(synced regclass) returns text
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
  for_insert text;
  for_update text;
  sink text;
begin
  select string_agg(format('null::%s as %I', type, name), ', ' order by place),
    string_agg(format('null::%s as %I', type, slot), ', ' order by place)
  into for_insert, for_update from rowcall_sql.columns(synced);
  select format('%s %s', left(relname, 40), left(encode(sha256(convert_to(for_update, 'UTF8')), 'hex'), 12))
  into sink from pg_class where oid = synced;
  if to_regclass(format('rowcall_sql.%I', sink)) is not null then return sink; end if;
  begin
    execute format($make$
      create view rowcall_sql.%1$I as select %3$s;
      create view rowcall_sql.%2$I as select %4$s;
      create trigger pass instead of insert on rowcall_sql.%1$I for each row execute function rowcall_sql.pass();
      create trigger pass instead of update on rowcall_sql.%2$I for each row execute function rowcall_sql.pass()
    $make$, sink, sink || ' set', for_insert, for_update);
    perform rowcall_sql.mend(array[sink, sink || ' set']);
  exception when unique_violation or duplicate_table then
    -- Another connection has just made them.
  end;
  return sink;
end $$;
