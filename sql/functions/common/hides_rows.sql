-- Whether row-level security may hide some of a table's rows from this role, for a command as pg_policy writes it.
-- It does so without an error. Only policies that plainly let every row through are trusted.
create or replace function rowcall.hides_rows(relation regclass, command "char") returns boolean
language sql stable as $$
  select row_security_active(relation) and (
    select bool_or(polpermissive and is_open) and bool_and(polpermissive or is_open)
    from pg_policy, lateral (select pg_get_expr(polqual, polrelid) = 'true' as is_open) rule
    where polrelid = relation and polcmd in ('*', command)
      and exists (select from unnest(polroles) role where case when role = 0 then true else pg_has_role(role, 'usage') end)
  ) is not true
$$;
