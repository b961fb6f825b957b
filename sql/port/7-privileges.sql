-- The statements that give each object in this schema just the privileges that it should have. Default privileges
-- and restores add some and drop others, and a role that could lock a request could forge one.
create or replace function rowcall_sql.wrong_privileges() returns table (name text, fix text)
language sql stable set search_path = pg_catalog, pg_temp as $$
  with objects(name, target, owner, acl, wanted, columns) as (
    select nspname, 'schema rowcall_sql', nspowner, coalesce(nspacl, acldefault('n', nspowner)), '{USAGE}'::text[], null::oid
    from pg_namespace where nspname = 'rowcall_sql'
    union all
    -- By column, since the right to update a whole view is also the right to lock it.
    select relname, 'table ' || oid::regclass, relowner, coalesce(relacl, acldefault('r', relowner)),
      case when relkind = 'r' then '{}' when relname = 'delete_tally' then '{SELECT,DELETE}'
        when relname ~ '^update_tally$| set$' then '{SELECT,UPDATE (*)}' else '{SELECT,INSERT}' end::text[], oid
    from pg_class where relnamespace = 'rowcall_sql'::regnamespace and relkind in ('r', 'v')
    union all
    select proname, 'function ' || oid::regprocedure, proowner, coalesce(proacl, acldefault('f', proowner)),
      case when proname ~ '^(write|columns|described|row_from_json|set_own|try_own|without_conflicts)$' then '{EXECUTE}' else '{}' end::text[], null
    from pg_proc where pronamespace = 'rowcall_sql'::regnamespace
  )
  select name::text, concat('revoke all on ', target, ' from public', others, ' cascade',
    '; grant ' || nullif(replace(array_to_string(wanted, ', '), '*', coalesce((
      select string_agg(quote_ident(attname), ', ') from pg_attribute where attrelid = columns and attnum > 0
    ), '')), '') || ' on ' || target || ' to public')
  from objects, lateral (
    select string_agg(distinct ', ' || grantee::regrole, '') filter (where grantee not in (0, owner)) as others,
      coalesce(array_agg(privilege) filter (where grantee = 0), '{}') as given
    from (
      select grantee, privilege_type from aclexplode(acl)
      union select grantee, privilege_type || ' (*)' from pg_attribute, aclexplode(attacl) where attrelid = columns
    ) granted(grantee, privilege)
  ) a
  where others is not null or not (given @> wanted and given <@ wanted)
$$;

-- Whether a request can be forged just now: by a role that may lock its row, or put a trigger between those of the view.
create or replace function rowcall_sql.is_open_to_forgery() returns boolean
language sql stable set search_path = pg_catalog, pg_temp as $$
  select (select count(*) <> 2 from pg_trigger where tgrelid = 'rowcall_sql.send'::regclass) or exists (
    select from pg_class c, lateral (
      select (aclexplode(relacl)).* union all select (aclexplode(attacl)).* from pg_attribute where attrelid = c.oid
    ) a
    where c.oid in ('rowcall_sql.request'::regclass, 'rowcall_sql.send'::regclass) and grantee <> relowner
      and (privilege_type = 'TRIGGER' or relkind = 'r' and privilege_type <> 'SELECT'))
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
