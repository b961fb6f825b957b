-- How many live workers run a handler as it is now defined.
create or replace function rowcall.workers(h rowcall.handler) returns int
language sql stable as $$
  select count(*)::int from rowcall.worker w where w.expires_at > now() and h.id || ':' || h.fingerprint = any (w.serves)
$$;
