-- Takes a worker that has stopped off the register, and unlocks any job that it could not hand back.
create or replace function rowcall.leave(worker_id text) returns void
language plpgsql as $$
declare
  me rowcall.worker;
begin
  delete from rowcall.worker where id = worker_id returning * into me;
  perform rowcall.unlock(me.runners);
  update rowcall.handler set stopped = true where id in (
    select id from rowcall.handler h
    where kept_for is null and id || ':' || fingerprint = any (me.serves)
    for no key update skip locked);
end $$;
