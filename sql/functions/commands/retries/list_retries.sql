-- A page of retries, of those event ids or that handler where given. `behind` counts the events that have been read and
-- wait for one's key. A page has all the handlers of its last event, so that the next can start after that id.
create or replace function rowcall.list_retries(ids bigint[], only_name text, after_id bigint, most int)
returns table (handler_id int, event_id bigint, attempts int, state text, due_at timestamptz, behind int)
language sql stable set enable_seqscan = off set jit = off as $$
  select r.handler_id, r.event_id, r.attempts, turn.state, turn.due_at, (
    (select count(*) from rowcall.held w
      where w.handler_id = r.handler_id and w.key = r.key and (r.job_id is not null or w.position > r.place))
    + coalesce((select cardinality(array_positions(j.keys[r.place + 1:], r.key)) from rowcall.job j where j.id = r.job_id and r.key is not null), 0)
  )::int
  from (
    select h.id as handler_id, r.* from rowcall.handler h, rowcall.retries(h.id, ids) r
    where coalesce(h.name = only_name, true) and r.event_id > after_id
    order by r.event_id fetch first (coalesce(most, 2147483647)) rows with ties
  ) r, rowcall.turn_of(r.job_id, r.queue_id, r.run_at, r.leads) turn
$$;
