-- Makes a handler's retries due. Each keeps its job, and so its place before its key's held events.
-- See rowcall.resolve_retries, which takes the locks.
create or replace function rowcall.retry_now(handler int, ids bigint[], locked bigint[])
returns table (event_id bigint, obstacle text)
language sql as $$
  with chosen as materialized (
    select * from rowcall.locked_retries(handler, ids, locked)
  ), due as (
    update rowcall.job set run_at = least(run_at, now())
    where id = any (array(select job_id from chosen where state = 'waiting'))
    returning queue_id
  ), queued as materialized (
    select rowcall.reschedule(array(select queue_id from due), now())
  )
  select event_id, nullif(state, 'waiting') from queued, chosen
$$;
