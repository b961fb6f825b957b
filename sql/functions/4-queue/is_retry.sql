-- Whether a job is one failed event that waits for its next attempt.
create or replace function rowcall.is_retry(j rowcall.job) returns boolean
language sql immutable as $$
  select cardinality(j.event_ids) = 1 and j.attempts[1] > 0 and (j.claim, j.done, j.crashes) = (0, 0, 0)
$$;
