-- The operations that must be captured for a handler, as a JSON array.
create or replace function rowcall.wanted_ops(h rowcall.handler) returns jsonb
language sql immutable as $$ select (h.definition->'on') || coalesce(h.kept_for->'on', '[]') $$;

-- Whether any of a handler's events can have key 0, which stands for the whole table. With `at`, a truncate only calls timers off.
create or replace function rowcall.uses_key_0(h rowcall.handler) returns boolean
language sql immutable as $$
  select (h.definition->'order' = '"table"' or rowcall.wanted_ops(h) ? 'truncate') and h.definition->>'waits' is distinct from 'at'
$$;
