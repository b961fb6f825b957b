-- Sets a row's timer to what `at` gave for its latest event, or with a null `wanted` calls it off. A time for which
-- the handler has run does not come again. The caller holds the handler's lock, and sets its alarm afterwards.
create or replace function rowcall.set_timer(handler int, of_row uuid, event bigint, order_key bigint, wanted bigint) returns void
language plpgsql as $$
begin
  -- A timer that keeps its time keeps its due_ms, which the test kit may have brought forward.
  update rowcall.timer t
  set event_id = event, key = order_key, time_ms = wanted, detail = null, pruned_event = null,
    due_ms = case when wanted = any (t.fired) then null when wanted = t.time_ms then t.due_ms else wanted end
  where row_id = of_row and handler_id = handler and (wanted is not null or t.fired <> '{}');
  if found then return; end if;

  if wanted is null then
    delete from rowcall.timer where row_id = of_row and handler_id = handler;
  else
    insert into rowcall.timer (row_id, handler_id, event_id, key, due_ms, time_ms) values (of_row, handler, event, order_key, wanted, wanted);
  end if;
end $$;

-- Has a timer follow its row, whose primary key `event` has changed.
--
-- With a deferrable key, `set id = id + 1` brings a row to a key before the row that had it has left. The timer
-- that is there is then the newcomer's, and stays.
create or replace function rowcall.move_timer(handler int, watched int, from_row uuid, to_row uuid, event bigint) returns void
language plpgsql as $$
begin
  delete from rowcall.timer where row_id = to_row and handler_id = handler;
  update rowcall.timer t set row_id = to_row
  where row_id = from_row and handler_id = handler and not exists (
    select from rowcall.event arrival, rowcall.event departure
    where arrival.table_id = watched and arrival.id = t.event_id and departure.table_id = watched and departure.id = event
      and arrival.xid = departure.xid and arrival.op = 'u' and arrival.row_text <> departure.old_text);
end $$;

-- Sets the timer of an event for which `at` had failed, unless the row has changed since. Safe to repeat.
create or replace function rowcall.mend_timer(handler int, of_row uuid, event bigint, wanted bigint) returns void
language plpgsql set lock_timeout = '1s' as $$
begin
  perform rowcall.lock(handler);
  perform rowcall.set_timer(handler, of_row, event, t.key, wanted)
  from rowcall.timer t where row_id = of_row and handler_id = handler and event_id = event and time_ms is null;
  perform rowcall.set_alarm(handler);
end $$;
