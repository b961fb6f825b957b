-- Records that a job's events from index `first` to `last` are finished. Inside a handler's transaction
-- this is what makes its writes happen once: it raises if the job was taken over or they were done before.
create or replace function rowcall.progress(job_id bigint, first int, last int) returns void
language plpgsql set enable_seqscan = off as $$
begin
  update rowcall.job set done = last, suspect_running = false where id = job_id and done < first;
  if not found then raise exception 'this job has been taken over' using errcode = 'RC001'; end if;
end $$;
