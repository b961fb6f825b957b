-- The statements that give each object in this schema just the privileges that it should have. Default privileges
-- and restores add some and drop others, and a role that could lock a request could forge one.
create or replace function rowcall_sql.wrong_privileges() returns table (name text, fix text)
language sql stable set search_path = pg_catalog, pg_temp as $$
  with objects(name, target, owner, acl, wanted) as (
    select nspname, 'schema rowcall_sql', nspowner, coalesce(nspacl, acldefault('n', nspowner)), '{USAGE}'::text[]
    from pg_namespace where nspname = 'rowcall_sql'
    union all
    select relname, 'table ' || oid::regclass, relowner,
      coalesce(relacl, acldefault('r', relowner)) || array(select unnest(attacl) from pg_attribute where attrelid = c.oid),
      case when relkind = 'r' then '{}' when relname = 'send' then '{INSERT,SELECT}' else '{DELETE,INSERT,SELECT,UPDATE}' end::text[]
    from pg_class c where relnamespace = 'rowcall_sql'::regnamespace and relkind in ('r', 'v')
    union all
    select proname, 'function ' || oid::regprocedure, proowner, coalesce(proacl, acldefault('f', proowner)),
      case when proname in ('write', 'without_conflicts', 'may_read', 'columns', 'described') then '{EXECUTE}' else '{}' end::text[]
    from pg_proc where pronamespace = 'rowcall_sql'::regnamespace
  )
  select name::text, concat('revoke all on ', target, ' from public', others, ' cascade',
    '; grant ' || nullif(array_to_string(wanted, ', '), '') || ' on ' || target || ' to public')
  from objects, lateral (
    select string_agg(distinct ', ' || grantee::regrole, '') filter (where grantee not in (0, owner)) as others,
      coalesce(array_agg(privilege_type) filter (where grantee = 0), '{}') as given
    from aclexplode(acl)
  ) a
  where others is not null or not (given @> wanted and given <@ wanted)
$$;

-- Mends those of these names, or else all.
create or replace function rowcall_sql.mend(names text[]) returns void
language plpgsql set search_path = pg_catalog, pg_temp as $$
declare
  statement text;
begin
  foreach statement in array array(select fix from rowcall_sql.wrong_privileges() where names is null or name = any (names)) loop
    execute statement;
  end loop;
end $$;
