-- Takes a handler's lock, which guards its cursor and its keys. It is a row's, since anyone can take an advisory lock.
create or replace function rowcall.lock(handler int) returns void
language plpgsql as $$
begin
  perform from rowcall.cursor where handler_id = handler for no key update;
end $$;
