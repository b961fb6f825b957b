-- Notes which event of a job is about to run. A job that keeps outliving its workers runs this way, so
-- that the next crash is a strike against one event rather than against them all.
create or replace function rowcall.suspect(job_id bigint, index int) returns void
language plpgsql as $$
begin
  update rowcall.job
  set strikes = case when suspect = index then strikes else 0 end, suspect = index, suspect_running = true
  where id = job_id;
  if not found then raise exception 'this job has been taken over' using errcode = 'RC001'; end if;
end $$;
