-- Whether a live worker has slowed a handler to probing, because its calls keep failing.
create or replace function rowcall.braked(h rowcall.handler) returns boolean
language sql stable as $$
  select not h.paused and exists (select from rowcall.worker w where w.expires_at > now() and h.id = any (w.braked))
$$;
