-- How many retries there are, of one handler if it is named, and whether there are `more` after an event.
create or replace function rowcall.count_retries(only_name text, after_id bigint) returns json
language sql stable set enable_seqscan = off set jit = off as $$
  select json_build_object('total', count(*), 'more', coalesce(max(r.event_id) > after_id, false))
  from rowcall.handler h, rowcall.retries(h.id, null) r where coalesce(h.name = only_name, true)
$$;
