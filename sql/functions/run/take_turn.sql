-- Books a handler's next turn under its rate limit, and keeps the one after it `span_ms` away. Returns
-- the milliseconds until the booked turn.
create or replace function rowcall.take_turn(handler int, span_ms float8) returns float8
language sql as $$
  select set_config('synchronous_commit', 'off', true);
  update rowcall.handler h
  set next_start_at = greatest(next_start_at, clock_timestamp()) + span_ms * interval '1 ms'
  where h.id = handler
  returning date_part('epoch', next_start_at - clock_timestamp()) * 1000 - span_ms;
$$;
