-- Records that a job's events from index `first` to `last` are finished. Inside a handler's transaction
-- this is what makes its writes happen once: it raises if the job has a later claim or they were done before.
create or replace procedure rowcall.complete(job_id bigint, first int, last int, claim int)
language plpgsql set enable_seqscan = off set lock_timeout = 0 as $$
begin
  update rowcall.job j set done = last, noted_running = false where id = job_id and j.claim = complete.claim and done < first;
  if not found then raise exception 'another worker has this job' using errcode = 'RC001'; end if;
end $$;

-- The same as a function, which can be prepared.
-- Here and in rowcall.settle, the defaults let a worker of 0.1 finish the jobs that it had at an upgrade.
create or replace function rowcall.progress(job_id bigint, first int, last int, claim int default 0) returns void
language plpgsql as $$ begin call rowcall.complete(job_id, first, last, claim); end $$;
