-- The operations that must be captured for a handler, as a JSON array.
create or replace function rowcall.wanted_ops(h rowcall.handler) returns jsonb
language sql immutable as $$ select (h.definition->'on') || coalesce(h.kept_for->'on', '[]') $$;
