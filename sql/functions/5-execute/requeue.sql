-- Takes a job from a worker that will not finish it and offers it again under a new id, which the former
-- runner does not know and so cannot settle or complete.
create or replace function rowcall.requeue(job_id bigint) returns boolean
language plpgsql as $$
declare
  j rowcall.job;
begin
  update rowcall.job
  set id = ('x' || left(encode(sha256(uuid_send(gen_random_uuid())), 'hex'), 13))::bit(52)::bigint,
    crashes = crashes + 1, strikes = strikes + suspect_running::int, suspect_running = false
  where id = job_id
  returning * into j;
  if not found then return false; end if;
  perform rowcall.add_jobs(j.handler_id, array[j.id]);
  return true;
end $$;
