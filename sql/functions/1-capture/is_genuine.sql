-- A trigger carries the hash of its table's name. A copy of the schema has the same trigger under another name,
-- and no search and replace in a dump can change a hash. rowcall_capture.log tells why this is immutable.
create or replace function rowcall.name_hash(sample anyelement) returns text
language plpgsql immutable set quote_all_identifiers = off as $$
begin
  return left(encode(sha256(convert_to(pg_typeof(sample)::text, 'UTF8')), 'hex'), 16);
exception when data_exception then
  return null;
end $$;

-- Whether this session could call rowcall_capture.log by name. pg_read_all_data may use every schema.
create or replace function rowcall.can_name_log() returns boolean
language sql stable as $$
  select pg_has_role(session_user, 'pg_read_all_data', 'member') and not pg_has_role(session_user, current_user, 'member')
$$;

-- The slow way to tell that a change is the watched table's: after a rename it is, and in a copy it is not.
create or replace function rowcall.is_genuine(table_id int, name_hash text, op "char", target oid, target_name text) returns boolean
language plpgsql set quote_all_identifiers = off as $$
declare
  t rowcall.watched_table;
  family oid[];
  named oid;
begin
  select * into t from rowcall.watched_table where id = table_id;
  -- A repeatable-read writer cannot see an install that came after its snapshot.
  if not found then return name_hash is not null; end if;

  if t.name <> target_name then
    -- An extension that keeps a table's rows in child tables copies its triggers to them.
    family := target || array(
      select relid::oid from pg_partition_ancestors(target) union all select inhparent from pg_inherits where inhrelid = target);
    -- A table that has been swapped in under the name is the one that its handlers mean.
    select c.oid into named from parse_ident(t.name) part, pg_class c join pg_namespace n on n.oid = c.relnamespace
    where n.nspname = part[1]::name and c.relname = part[2]::name and c.relkind in ('r', 'p');
    if (coalesce(named, rowcall.table_of(t)) = any (family)) is not true then return false; end if;
  end if;

  if name_hash is null or not rowcall.can_name_log()
    or has_table_privilege(session_user, target,
      case op when 'i' then 'insert' when 'u' then 'update' when 'd' then 'delete' else 'truncate' end)
  then return true; end if;
  -- It may still have made the change through a function or a cascade.
  if op = 't' then
    return exists (select from pg_locks l where pid = pg_backend_pid() and l.relation = target and mode = 'AccessExclusiveLock');
  end if;
  return not current_setting('track_counts')::boolean or exists (
    select from (select target union all select relid from pg_partition_tree(target)) r(id)
    where case op when 'i' then pg_stat_get_xact_tuples_inserted(id) when 'u' then pg_stat_get_xact_tuples_updated(id)
      else pg_stat_get_xact_tuples_deleted(id) end > 0);
end $$;
