-- The operations that a handler wants, as the log writes them.
create or replace function rowcall.ops(h rowcall.handler) returns "char"[]
language sql immutable as $$
  select array(select op::"char" from jsonb_array_elements_text(rowcall.wanted_ops(h)) op)
$$;
