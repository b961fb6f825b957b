-- Whether a handler has read events that it has not finished. The first held event of every key that is
-- not in a job has a due_at, so looking at those is enough.
create or replace function rowcall.is_busy(handler int) returns boolean
language sql stable as $$
  select exists (select from rowcall.job j where j.handler_id = handler)
    or exists (select from rowcall.held w where w.handler_id = handler and w.due_at is not null)
$$;
