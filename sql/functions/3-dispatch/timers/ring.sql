-- Runs a handler's alarm: enough due timers go off to fill a worker's slots, and a new alarm is set for the rest.
-- The caller holds the handler's lock.
--
-- A change that was committed before a timer's time must win. So a timer goes off only once the cursor has passed
-- its time, and until then each page that is read sets the alarm again.
create or replace function rowcall.ring(j rowcall.job, packing json) returns void
language plpgsql as $$
declare
  c rowcall.cursor;
  read_to bigint;
begin
  select * into c from rowcall.cursor where handler_id = j.handler_id;
  if c.replay_since is not null then
    read_to := null;
  elsif c.upto is null and c.stream = rowcall.stream(c.table_id, rowcall.era())
    and not exists (select from rowcall.unseen(c.stream, c.seen) offset 0) then
    read_to := rowcall.epoch_ms(now());
  else
    select read_to_ms into read_to from rowcall.alarm where handler_id = j.handler_id;
  end if;

  delete from rowcall.job where id = j.id;
  if rowcall.fire(j.handler_id, read_to, least((packing->>'slots')::int * (packing->>'maxSize')::int, 4000), packing) > 0
    or read_to = rowcall.epoch_ms(now())
  then
    perform rowcall.set_alarm(j.handler_id);
  else
    perform rowcall.set_alarm(j.handler_id, not_before => clock_timestamp() + interval '1 s');
  end if;
end $$;
