-- Whether a worker was running a job at its last heartbeat, not counting the worker that has the runner `but_for`.
create or replace function rowcall.is_running(job_id bigint, but_for text default '') returns boolean
language sql stable as $$ select exists (select from rowcall.worker w where job_id = any (w.jobs) and but_for <> all (w.runners)) $$;
