-- Takes the triggers on the tables that have these watched tables' names as right from now on, which ends their gaps.
create or replace function rowcall.accept_triggers(tables int[]) returns void
language sql as $$
  select rowcall.note_cluster();
  -- A restore makes every table anew, under the default privileges, and numbers its columns afresh.
  select rowcall.revoke_defaults() from rowcall.watched_table
  where id = any (tables) and split_part(trigger_version, ':', 1) <> rowcall.era()::text limit 1;
  update rowcall.handler h set order_numbers = rowcall.order_numbers(h.table_id, h.definition)
  where table_id = any (tables) and order_numbers <> rowcall.order_numbers(h.table_id, h.definition);

  update rowcall.watched_table set relation = to_regclass(name) where id = any (tables) and relation is distinct from to_regclass(name);
  update rowcall.watched_table t set trigger_version = rowcall.trigger_version(t)
  where id = any (tables) and trigger_version is distinct from rowcall.trigger_version(t);
  update rowcall.gap set mended_at = now() where table_id = any (tables) and mended_at is null;
$$;
