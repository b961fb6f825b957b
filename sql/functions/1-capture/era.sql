-- Names this copy of the log. A restore from a dump makes a new table, perhaps in a cluster whose
-- transaction ids are unrelated, and so begins a new era. It is constant for as long as the table
-- exists, and is declared immutable so that a plan computes it once.
create or replace function rowcall.era() returns bigint
language plpgsql immutable security definer set search_path = pg_catalog, pg_temp as $$
begin
  return ('x' || left(encode(sha256((rowcall.cluster_id() || '/' || to_regclass('rowcall.event')::oid)::bytea), 'hex'), 8))
    ::bit(32)::bigint | 1;
end $$;

-- The cluster's id, or '' where it is hidden. The right to read it can come and go, and the era must not, so an
-- install notes the answer. The note is a comment, since a table of Rowcall's that is locked would hold up writers.
create or replace function rowcall.cluster_id() returns text
language plpgsql stable security definer set search_path = pg_catalog, pg_temp as $$
declare
  noted text := substring(obj_description(to_regnamespace('rowcall_capture'), 'pg_namespace') from '^Cluster: (-?[0-9]*)$');
begin
  if noted = '' or not has_function_privilege('pg_control_system()', 'execute') then return coalesce(noted, ''); end if;
  return (pg_control_system()).system_identifier;
end $$;

create or replace function rowcall.note_cluster() returns void
language plpgsql as $$
declare
  note text := 'Cluster: ' || rowcall.cluster_id();
begin
  if obj_description('rowcall_capture'::regnamespace, 'pg_namespace') is distinct from note then
    execute format('comment on schema rowcall_capture is %L', note);
  end if;
end $$;
