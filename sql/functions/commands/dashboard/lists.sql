-- The dashboard's lists. Each gives up to `most` events, of one handler or one table if that is named.
-- All but the timers give only ids, from the newest down, starting before `before_id`.

-- The handlers that a list is about. A source's own handler is left out unless it is named.
create or replace function rowcall.listed_handlers(only_name text, only_table text) returns setof rowcall.handler
language sql stable as $$
  select h.* from rowcall.handler h join rowcall.watched_table t on t.id = h.table_id
  where coalesce(h.name = only_name, t.name <> 'rowcall.source_task') and coalesce(t.name = only_table, true)
$$;

-- All sources log their tasks in one table, whose first column names the source.
create or replace function rowcall.recent_events(only_name text, only_table text, before_id bigint, most int) returns setof bigint
language sql stable set enable_seqscan = off set enable_bitmapscan = off set jit = off as $$
  select e.id
  from (
    select distinct h.table_id, case when only_name is not null then rowcall.ops(h) end as ops,
      case when h.name like 'source:%' then '(' || substr(h.name, 8) || ',' end as prefix
    from rowcall.listed_handlers(only_name, only_table) h
  ) wanted, lateral (
    select e.id from rowcall.event e
    where e.table_id = wanted.table_id and e.id < before_id and (wanted.ops is null or e.op = any (wanted.ops))
      and (wanted.prefix is null or starts_with(e.row_text, wanted.prefix))
    order by e.id desc limit most
  ) e
  order by 1 desc limit most
$$;

-- What rowcall.backlog counts as pending. A few unread events are sorted. Many are soon met on a walk back through the log.
create or replace function rowcall.pending_events(only_name text, only_table text, before_id bigint, most int) returns setof bigint
language sql stable set enable_seqscan = off set enable_bitmapscan = off set jit = off as $$
  select distinct owed.id
  from rowcall.listed_handlers(only_name, only_table) h
  join rowcall.cursor c on c.handler_id = h.id,
  lateral (select rowcall.ops(h) as ops, exists (select from rowcall.unread(c) offset 20000) as many offset 0) wanted,
  lateral (
    (select e.id from rowcall.unread(c) e
      where not wanted.many and e.id + 0 < before_id and (e.op not in ('i', 'u', 'd', 't') or e.op = any (wanted.ops))
      order by e.id + 0 desc limit most)
    union all
    (select e.id from rowcall.event e
      where wanted.many and e.table_id = c.table_id and e.id < before_id and (e.op not in ('i', 'u', 'd', 't') or e.op = any (wanted.ops))
        and rowcall.is_unread(c, e.stream, e.xid, e.id)
      order by e.id desc limit most)
    union all
    (select e.id from rowcall.replayed(c) e
      where wanted.many and c.replay_since is not null and e.id < before_id and e.op = any (wanted.ops) order by e.id desc limit most)
    union all
    (select e.id from rowcall.job j, unnest(j.event_ids[j.done + 1:]) e(id)
      where j.handler_id = h.id and e.id < before_id order by e.id desc limit most)
    union all
    (select w.event_id from rowcall.held w
      where w.handler_id + 0 = h.id and w.key is not null and w.event_id < before_id
        and (select true from rowcall.held one where one.handler_id = h.id and one.key is not null order by one.key limit 1)
      order by w.event_id desc limit most)
    union all
    (select t.event_id from rowcall.timer t
      where t.handler_id = h.id and t.due_ms < rowcall.epoch_ms(statement_timestamp()) and t.event_id < before_id
      order by t.event_id + 0 desc limit most)
  ) owed(id)
  order by 1 desc limit most
$$;

-- The events with a failed attempt, whatever has become of them since.
create or replace function rowcall.failed_events(only_name text, only_table text, before_id bigint, most int) returns setof bigint
language sql stable set enable_seqscan = off set enable_bitmapscan = off set jit = off as $$
  select distinct f.event_id from rowcall.failure f
  where f.event_id < before_id and f.handler_id + 0 = any (array(select id from rowcall.listed_handlers(only_name, only_table)))
  order by 1 desc limit most
$$;

-- The timers that have yet to go off, soonest first, starting after the one with that time and event.
create or replace function rowcall.scheduled_events(only_name text, only_table text, after_ms bigint, after_id bigint, most int)
returns table (event rowcall.event, due_ms bigint, handlers text[])
language sql stable set enable_seqscan = off set enable_bitmapscan = off set jit = off as $$
  select coalesce(
      (select e from rowcall.event e where e.table_id = page.table_id and e.id = page.event_id),
      jsonb_populate_record(null::rowcall.event, page.pruned_event)),
    page.due_ms, page.handlers
  from (
    select h.table_id, t.event_id, t.due_ms, array_agg(h.name order by h.name) as handlers, (array_agg(t.pruned_event))[1] as pruned_event
    from rowcall.listed_handlers(only_name, only_table) h, lateral (
      select t.event_id, t.due_ms, t.pruned_event from rowcall.timer t
      where t.handler_id = h.id and t.due_ms >= greatest(rowcall.epoch_ms(statement_timestamp()), after_ms)
        and (t.due_ms, t.event_id) > (after_ms, after_id)
      order by t.due_ms, t.event_id limit most
    ) t
    group by t.due_ms, t.event_id, h.table_id order by t.due_ms, t.event_id limit most
  ) page
$$;
