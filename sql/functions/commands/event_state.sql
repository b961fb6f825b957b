-- Where each of these events is for a handler: 'dead', 'running', 'retrying', 'waiting' (for its key or a worker), 'unread',
-- 'scheduled' (its timer has yet to go off), or else 'past'. `due_ms` is the time of its next attempt or its timer.
-- The handler's jobs are read once for them all.
create or replace function rowcall.event_states(handler int, ids bigint[]) returns table (event_id bigint, state text, due_ms bigint)
language sql stable set enable_seqscan = off set jit = off as $$
  with in_jobs as materialized (
    select e.id, case when turn.state = 'running' then 'running' when e.attempts > 0 then 'retrying' else 'waiting' end as state,
      rowcall.epoch_ms(turn.due_at) as due_ms
    from rowcall.job j, unnest(j.event_ids, j.attempts) with ordinality e(id, attempts, index),
      rowcall.turn_of(j.id, j.queue_id, j.run_at, true) turn
    where j.handler_id = handler and j.event_ids && ids and e.index > j.done and e.id = any (ids)
  ), timers as materialized (
    select t.event_id, t.due_ms from rowcall.timers_of(handler, ids) t
  )
  select one.id, coalesce(
    (select 'dead' from rowcall.dead_letter d where d.event_id = one.id and d.handler_id + 0 = handler limit 1),
    (select j.state from in_jobs j where j.id = one.id limit 1),
    (select 'unread' from rowcall.cursor c, rowcall.event e
      where c.handler_id = handler and e.table_id = c.table_id and e.id = one.id and rowcall.is_unread(c, e.stream, e.xid, e.id)),
    (select case when w.attempts > 0 then 'retrying' else 'waiting' end
      from rowcall.held w where w.event_id = one.id and w.handler_id + 0 = handler limit 1),
    (select 'scheduled' from timers t where t.event_id = one.id limit 1),
    'past'
  ), coalesce((select min(j.due_ms) from in_jobs j where j.id = one.id), (select min(t.due_ms) from timers t where t.event_id = one.id))
  from unnest(ids) one(id)
$$;

create or replace function rowcall.event_state(handler int, e rowcall.event) returns text
language sql stable as $$ select state from rowcall.event_states(handler, array[e.id]) $$;
