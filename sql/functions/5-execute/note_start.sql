-- Notes which event of a job is about to run. A job that keeps outliving its workers runs this way, so
-- that the next crash counts against one event rather than against them all.
create or replace function rowcall.note_start(job_id bigint, index int, claim int) returns void
language plpgsql set lock_timeout = '1s' as $$
begin
  update rowcall.job j
  set noted_crashes = case when noted_index = index then noted_crashes else 0 end, noted_index = index, noted_running = true
  where id = job_id and j.claim = note_start.claim;
  if not found then raise exception 'another worker has this job' using errcode = 'RC001'; end if;
end $$;
