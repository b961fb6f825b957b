-- Counts the retained events since a time that a handler has already read and, unless this is a dry run,
-- has its cursor send them again before it reads on. A replay that is under way starts over.
create or replace function rowcall.replay(handler int, since timestamptz, dry_run boolean) returns bigint
language plpgsql set jit = off as $$
declare
  c rowcall.cursor;
  ops "char"[] := (select rowcall.ops(h) from rowcall.handler h where id = handler);
  events bigint;
begin
  if not dry_run then
    -- This keeps rowcall.prune away.
    perform from rowcall.watched_table where id = (select table_id from rowcall.handler one where one.id = handler) for no key update;
    perform rowcall.lock(handler);
  end if;
  select * into c from rowcall.cursor where handler_id = handler;
  c.replay_since := least(c.replay_since, since);
  c.replay_after := 0;
  c.replay_last := 9223372036854775807;
  select count(*), min(id) - 1, max(id) into events, c.replay_after, c.replay_last
  from rowcall.replayed(c) e where op not in ('i', 'u', 'd', 't') or op = any (ops);

  if events > 0 and not dry_run then
    update rowcall.cursor set replay_since = c.replay_since, replay_after = c.replay_after, replay_last = c.replay_last
    where handler_id = handler;
  end if;
  return events;
end $$;
