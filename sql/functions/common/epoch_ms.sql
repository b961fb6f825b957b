-- A time as JavaScript counts it, rounded down, and the same under any session's settings.
create or replace function rowcall.epoch_ms(at timestamptz) returns bigint
language sql stable as $$ select floor(date_part('epoch', at) * 1000)::bigint $$;
