-- Saves what a step gave, and returns it, or else what an overlapping call has saved for that step.
-- A call that is `late` has timed out, and its retry may have finished the event since.
create or replace function rowcall.save_step(handler int, event bigint, step_name text, given text, late boolean) returns text
language plpgsql set lock_timeout = '1s' as $$
begin
  if late and not exists (
    select from rowcall.handler h, rowcall.event e
    where h.id = handler and e.table_id = h.table_id and e.id = event and rowcall.event_state(handler, e) <> 'past'
  ) then return given; end if;

  insert into rowcall.step as s values (handler, event, step_name, given)
  on conflict (handler_id, event_id, name) do update set result = s.result
  returning result into given;
  return given;
end $$;

-- Once an event is finished its steps go, so that a replay runs them again.
create or replace function rowcall.forget_steps(handler int, event_ids bigint[]) returns void
language plpgsql as $$
begin
  if exists (select from rowcall.step where handler_id = handler) then
    delete from rowcall.step where handler_id = handler and event_id = any (event_ids);
  end if;
end $$;
