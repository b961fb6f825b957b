-- How far a handler's last backfill is, over all its tables, or null if it has had none. One that is unfinished
-- counts too, with the tables that began with it or later.
create or replace function rowcall.backfill_progress(handler_name text) returns json
language sql stable as $$
  with own as (
    select b.* from rowcall.backfill b join rowcall.handler h on h.id = b.handler_id
    where h.name = handler_name and h.left_out_at is null
  )
  select json_build_object('total', sum(total), 'sent', sum(sent), 'finished', bool_and(finished_at is not null), 'error', min(error))
  from own
  where started_at >= (select coalesce(min(started_at) filter (where finished_at is null), max(started_at)) from own)
  having count(*) > 0
$$;
