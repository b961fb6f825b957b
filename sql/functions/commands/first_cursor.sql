-- A handler's cursor as it was when the handler was installed.
create or replace function rowcall.first_cursor(h rowcall.handler) returns rowcall.cursor
language sql stable as $$ select jsonb_populate_record(null::rowcall.cursor, h.first_cursor) $$;
