-- Forgets the workers whose leases have run out and those in `gone`, ends their sessions so that a frozen one
-- holds no locks, and unlocks their jobs. Returns how many jobs that was.
create or replace function rowcall.recover(gone text[]) returns int
language plpgsql set jit = off as $$
declare
  dead rowcall.worker;
  session int;
  unlocked int := 0;
begin
  for dead in
    delete from rowcall.worker where id in (
      select id from rowcall.worker where expires_at < clock_timestamp() or id = any (gone) for update skip locked)
    returning *
  loop
    for session in
      select pid from pg_stat_activity where application_name like 'rowcall % ' || dead.id and datname = current_database()
    loop
      begin
        perform pg_terminate_backend(session);
      exception when insufficient_privilege then
        -- Its claims still keep it from committing.
      end;
    end loop;
    update rowcall.handler set stopped = false where id in (
      select id from rowcall.handler where stopped and kept_for is null and id || ':' || fingerprint = any (dead.serves)
      for no key update skip locked);
    unlocked := unlocked + rowcall.unlock(dead.runners);
  end loop;
  return unlocked;
end $$;
