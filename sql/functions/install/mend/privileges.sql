-- Everyone may run what triggers and the public views call, whatever the database's default privileges.
-- No one else may create objects in Rowcall's schemas, or name anything in rowcall_capture.
create or replace function rowcall.wrong_privileges() returns table (name text, fix text)
language sql stable as $$
  select oid::regprocedure::text, format('grant execute on function %s to public', oid::regprocedure) from pg_proc
  where pronamespace = any ((select rowcall.schemas())::oid[]) and proname in ('log', 'capture', 'backlog')
    and not has_function_privilege('public', oid, 'execute')
  union all
  select nspname, format('revoke %s on schema %I from %s cascade', a.privilege_type, nspname, rowcall.grantee(a.grantee))
  from pg_namespace, aclexplode(nspacl) a
  where oid = any (rowcall.schemas()) and a.grantee <> nspowner and a.grantor = nspowner
    and (a.privilege_type = 'CREATE' or nspname = 'rowcall_capture')
$$;

-- Takes back what the database's default privileges gave on Rowcall's tables. It runs only after a migration or a
-- restore, so that a grant made on purpose, as to a role that takes backups, can stay.
create or replace function rowcall.revoke_defaults() returns void
language plpgsql as $$
declare
  statement text;
begin
  for statement in
    select distinct format('revoke all on %s from %s cascade', c.oid::regclass, rowcall.grantee(a.grantee))
    from pg_class c, aclexplode(c.relacl) a
    where c.relnamespace = any (rowcall.schemas()) and c.relkind in ('r', 'S') and a.grantee <> c.relowner
      and a.grantee in (select (aclexplode(defaclacl)).grantee from pg_default_acl
        where defaclobjtype in ('r', 'S') and defaclnamespace in (0, c.relnamespace) and pg_has_role(defaclrole, c.relowner, 'member'))
  loop
    execute statement;
  end loop;
end $$;

create or replace function rowcall.grantee(role oid) returns text
language sql stable as $$ select case when role = 0 then 'public' else role::regrole::text end $$;
