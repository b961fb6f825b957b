-- Whether a handler has any event that is unread, running, due or waiting for a retry.
create or replace function rowcall.has_backlog(handler int) returns boolean
language plpgsql stable set enable_seqscan = off set enable_bitmapscan = off set jit = off as $$
begin
  return exists (select from rowcall.job where handler_id = handler and run_at < 'infinity' and (event_ids <> '{}' or run_at <= now()))
    or json_array_length(rowcall.poll(array[handler], '{}')->'unread') > 0;
end $$;
