-- Gives the milliseconds until a handler's next turn under its rate limit. It books the turn, for this many
-- events, only if it is near: a worker that stops must not leave turns booked far ahead.
create or replace function rowcall.take_turn(handler int, events int, ms_per_event float8, out wait_ms float8, out booked boolean)
language plpgsql set lock_timeout = '1s' as $$
declare
  -- All of a handler's tables book their turns on the first of its rows.
  book int := (select min(other.id) from rowcall.handler h join rowcall.handler other using (name) where h.id = handler);
  turn timestamptz;
begin
  select greatest(h.turn_at + h.turn_events * ms_per_event * interval '1 ms', clock_timestamp()) into turn
  from rowcall.handler h where h.id = book for no key update;
  wait_ms := date_part('epoch', turn - clock_timestamp()) * 1000;
  booked := wait_ms < 250;
  perform set_config('synchronous_commit', 'off', true);
  if booked then update rowcall.handler h set turn_at = turn, turn_events = events where h.id = book; end if;
end $$;
