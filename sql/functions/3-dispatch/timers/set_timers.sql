-- Does for a handler with `at` or `debounce` what rowcall.dispatch does for the others. It moves the cursor past
-- a page and, in the same transaction, applies the page's changes to the rows' timers, in order.
--
-- `changes` lists TimerChanges from src/core/3-dispatch/timers.ts, and `event_ids` the events that do not wait.
-- `read_to_ms` is given if the page ends with all that was committed before that time.
--
-- Returns whether the queue has changed, or null if another worker moved the cursor first.
create or replace function rowcall.set_timers(
  handler int, fingerprint text, from_cursor text, to_cursor text, event_ids bigint[], keys bigint[], packing json,
  changes json, read_to_ms bigint
) returns boolean
language plpgsql
set enable_seqscan = off set enable_bitmapscan = off set jit = off set plan_cache_mode = force_generic_plan
set lock_timeout = '1s'
as $$
declare
  watched int := (to_cursor::rowcall.cursor).table_id;
  replays boolean := (from_cursor::rowcall.cursor).replay_since is not null;
  c record;
  latest bigint;
begin
  if not rowcall.move_cursor(fingerprint, from_cursor::rowcall.cursor, to_cursor::rowcall.cursor) then return null; end if;
  if event_ids <> '{}' then perform rowcall.hold(handler, event_ids, keys, packing); end if;

  for c in
    select * from json_to_recordset(changes)
      change(kind text, "row" uuid, "from" uuid, event bigint, key bigint, due bigint, "time" bigint, detail jsonb)
  loop
    -- A row may have changed since, in events that the log no longer has. So in a replay, `at` is asked again only
    -- about a timer's own event, and no burst goes back to an earlier one.
    if replays then
      select event_id into latest from rowcall.timer where row_id = c."row" and handler_id = handler;
      continue when case when c.kind in ('at', 'bad time') then latest is distinct from c.event
        else c.kind in ('delete', 'truncate') or latest >= c.event end;
      c."from" := null;
    end if;

    case c.kind
    when 'at' then
      if c."from" is not null then perform rowcall.move_timer(handler, watched, c."from", c."row", c.event); end if;
      perform rowcall.set_timer(handler, c."row", c.event, c.key, c."time");
    when 'bad time' then
      insert into rowcall.timer as t (row_id, handler_id, event_id, key, due_ms, detail)
      values (c."row", handler, c.event, c.key, 0, c.detail)
      on conflict (row_id, handler_id) do update
      set (event_id, key, due_ms, time_ms, detail, pruned_event) = (c.event, c.key, 0, null, c.detail, null);
    when 'delete' then
      delete from rowcall.timer where row_id = c."row" and handler_id = handler;
    when 'truncate' then
      delete from rowcall.timer where handler_id + 0 = handler;
    when 'burst' then
      perform rowcall.extend_burst(handler, watched, c."row", c.event, c.key, c.due, c."time", c.detail->'changed');
    when 'end burst' then
      update rowcall.timer set row_id = gen_random_uuid(), due_ms = least(due_ms, c.due) where row_id = c."row" and handler_id = handler;
    when 'refresh' then
      update rowcall.timer t
      set event_id = c.event, key = c.key, pruned_event = null, detail = rowcall.with_changed(t.detail, c.detail->'changed'),
        due_ms = coalesce(due_ms, 0)
      where row_id = c."row" and handler_id = handler and (due_ms + 0 is not null or detail ? 'badTime');
    end case;
  end loop;

  insert into rowcall.alarm (handler_id, read_to_ms) values (handler, set_timers.read_to_ms)
  on conflict (handler_id) do update set read_to_ms = excluded.read_to_ms;
  return rowcall.set_alarm(handler) or event_ids <> '{}';
end $$;
