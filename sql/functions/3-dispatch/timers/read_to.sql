-- The time before which a handler's timers may go off, since it has read every change that was committed by then.
create or replace function rowcall.read_to(handler int) returns bigint
language sql stable as $$
  select case
    when c.replay_since is not null then null
    when c.upto is null and c.stream = rowcall.stream(c.table_id, rowcall.era())
      and not exists (select from rowcall.unseen(c.stream, c.seen, pg_current_snapshot()) offset 0) then rowcall.epoch_ms(now())
    else (select read_to_ms from rowcall.alarm where handler_id = handler) end
  from rowcall.cursor c where c.handler_id = handler
$$;
