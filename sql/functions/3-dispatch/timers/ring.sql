-- Runs a handler's alarm: enough due timers go off to fill a worker's slots, and a new alarm is set for the rest.
-- The caller holds the handler's lock.
--
-- A change that was committed before a timer's time must win. So a timer goes off only once the cursor has passed
-- its time, and until then each page that is read sets the alarm again.
create or replace function rowcall.ring(j rowcall.job, packing json) returns void
language plpgsql as $$
declare
  read_to bigint := rowcall.read_to(j.handler_id);
  most int := least((packing->>'slots')::int * (packing->>'maxSize')::int, 4000);
begin
  delete from rowcall.job where id = j.id;
  if rowcall.fire(j.handler_id, rowcall.first_timers(j.handler_id, read_to, most), packing) or read_to = rowcall.epoch_ms(now()) then
    perform rowcall.set_alarm(j.handler_id);
  else
    perform rowcall.set_alarm(j.handler_id, not_before => clock_timestamp() + interval '1 s');
  end if;
end $$;
