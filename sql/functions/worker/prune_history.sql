-- Deletes one batch of the records that have outlived the log. Returns whether there may be more.
create or replace function rowcall.prune_history(retention_ms float8) returns boolean
language plpgsql set jit = off as $$
declare
  cutoff timestamptz := now() - retention_ms * interval '1 ms';
begin
  if not pg_try_advisory_xact_lock(rowcall.lock_space(), -2) then return false; end if;
  delete from rowcall.receipt
  where ctid = any (array(select ctid from rowcall.receipt where at < cutoff order by at limit 5000));
  return found;
end $$;
