-- Takes these tables' triggers as right from now on, which ends their gaps.
create or replace function rowcall.accept_triggers(tables int[]) returns void
language sql as $$
  update rowcall.watched_table set trigger_version = rowcall.trigger_version(id)
  where id = any (tables) and trigger_version is distinct from rowcall.trigger_version(id);
  update rowcall.gap set mended_at = now() where table_id = any (tables) and mended_at is null;
$$;
