-- The table that a row type belongs to. rowcall_capture.log tells why this is immutable.
create or replace function rowcall.relation(sample anyelement) returns oid
language plpgsql immutable as $$
begin
  return (select typrelid from pg_type where oid = pg_typeof(sample));
end $$;
