-- Forgets the workers whose leases have run out and those in `gone`, ends their sessions so that a frozen one
-- holds no locks, and unlocks their jobs. Returns how many jobs that was.
create or replace function rowcall.recover(gone text[]) returns int
language plpgsql set jit = off as $$
declare
  dead rowcall.worker;
  unlocked int := 0;
begin
  if not pg_try_advisory_xact_lock(rowcall.lock_space(), -3) then return 0; end if;
  for dead in delete from rowcall.worker where expires_at < clock_timestamp() or id = any (gone) returning * loop
    perform pg_terminate_backend(pid) from pg_stat_activity
    where application_name like 'rowcall % ' || dead.id and usename = current_user and datname = current_database();
    unlocked := unlocked + rowcall.unlock(dead.runners);
  end loop;
  return unlocked;
end $$;
