-- Registers a handler or changes its definition. A new handler, and one that moves to another table,
-- starts from this moment.
create or replace function rowcall.register(name text, table_id int, definition jsonb, fingerprint text) returns void
language plpgsql as $$
#variable_conflict use_column
declare
  handler int;
  c rowcall.cursor;
begin
  insert into rowcall.handler as h (name, table_id, definition, fingerprint) values ($1, $2, $3, $4)
  on conflict (name) do update
  set table_id = $2, definition = $3, fingerprint = $4, served = false,
    former_fingerprints = array_remove(h.former_fingerprints, $4) || h.fingerprint
  returning id into handler;

  delete from rowcall.cursor where handler_id = handler and table_id <> $2;
  insert into rowcall.cursor (handler_id, table_id, stream, floor_id, seen)
  values (handler, $2, rowcall.stream($2, rowcall.era()),
    coalesce((select max(id) from rowcall.event where table_id = $2), 0), pg_current_snapshot())
  on conflict do nothing
  returning * into c;
  if found then update rowcall.handler h set first_cursor = to_jsonb(c) where id = handler; end if;
end $$;
