-- Names this copy of the log. A restore from a dump makes a new table, perhaps in a cluster whose
-- transaction ids are unrelated, and so begins a new era. It is constant for as long as the table
-- exists, and is declared immutable so that a plan computes it once.
create or replace function rowcall.era() returns bigint
language plpgsql immutable as $$
declare
  cluster text := '';
begin
  if has_function_privilege('pg_catalog.pg_control_system()', 'execute') then
    cluster := (pg_control_system()).system_identifier;
  end if;
  return ('x' || left(encode(sha256((cluster || '/' || to_regclass('rowcall.event')::oid)::bytea), 'hex'), 8))
    ::bit(32)::bigint | 1;
end $$;
