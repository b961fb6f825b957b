-- Forgets the workers whose leases have run out and those in `gone`, ends their sessions so that a frozen
-- one holds no locks, and offers their jobs again. Returns how many jobs that was.
create or replace function rowcall.reap(gone text[]) returns int
language plpgsql set jit = off as $$
declare
  dead text;
  requeued int;
begin
  if not pg_try_advisory_xact_lock(rowcall.lock_space(), -3) then return 0; end if;

  for dead in delete from rowcall.worker where expires_at < clock_timestamp() or id = any (gone) returning id loop
    perform pg_terminate_backend(pid) from pg_stat_activity
    where application_name like 'rowcall % ' || dead and usename = current_user and datname = current_database();
  end loop;

  select count(*) filter (where rowcall.requeue(c.job)) into requeued
  from (
    select job from rowcall.claims()
    where lost or (pool is not null and not exists (select from rowcall.worker w where pool = any (w.pools)))
    order by job offset 0
  ) c;
  perform rowcall.tidy_claims();
  return requeued;
end $$;
