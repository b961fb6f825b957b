-- Books a source's next request, no sooner than `pause_ms` from now, and keeps the one after it `span_ms`
-- away. Returns the milliseconds until the booked turn.
create or replace function rowcall.take_request_turn(source_name text, span_ms float8, pause_ms float8) returns float8
language sql as $$
  select set_config('synchronous_commit', 'off', true);
  update rowcall.source
  set next_request_at = greatest(next_request_at, clock_timestamp() + pause_ms * interval '1 ms') + span_ms * interval '1 ms'
  where name = source_name
  returning date_part('epoch', next_request_at - clock_timestamp()) * 1000 - span_ms;
$$;
