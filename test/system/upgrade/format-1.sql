-- What a database of format 1 holds, read from its private tables before the upgrade.
with standing (handler_id, state, events) as (
  select handler_id, 'running', 1 from rowcall.job j, unnest(j.event_ids[j.done + 1:]) e(id) where e.id is not null
  union all
  select handler_id, case when attempts > 0 then 'retrying' else 'waiting' end, 1
  from rowcall.held where due_at is distinct from 'infinity'
  union all
  select handler_id, case when holds_key then 'holding' else 'dead' end, 1 from rowcall.dead_letter
  union all
  select c.handler_id, 'unread', 1 from rowcall.cursor c, rowcall.unread(c)
  union all
  select handler_id, 'toBackfill', total - sent from rowcall.backfill where finished_at is null and sent > 0
  union all
  select c.handler_id, 'toReplay', 1 from rowcall.cursor c, rowcall.replayed(c) where c.replay_since is not null
)
select
  (
    select json_object_agg(name, states) from (
      select h.name, json_object_agg(state, events) as states
      from (select handler_id, state, sum(events) as events from standing group by 1, 2) s
      join rowcall.handler h on h.id = s.handler_id
      where h.name not like 'source:%' group by 1
    ) handlers
  ) as standing,
  array(select due_at from rowcall.held where due_at > now() + interval '1 day' and due_at < 'infinity' order by 1)
    as "retryTimes",
  array(
    select concat_ws(' ', t.name, e.row_text, e.id) from rowcall.event e join rowcall.watched_table t on t.id = e.table_id
    where e.row_text ~ '^\(\d+,\d+\)$'
  ) as "eventIds",
  (select count(*)::int from rowcall.link where object_id is not null and base is not null) as links,
  (select count(*)::int from rowcall.mutation where object_id is not null and event_id is not null) as mutations
