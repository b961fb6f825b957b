-- One look for work: the handlers with something to read, those with any jobs, and a number that changes
-- whenever anything is captured.
create or replace function rowcall.poll(handlers int[]) returns json
language plpgsql stable
set enable_seqscan = off set enable_bitmapscan = off set jit = off set plan_cache_mode = force_generic_plan
as $$
begin
  return json_build_object(
    'unread', array(
      select h.id from rowcall.handler h join rowcall.cursor c on c.handler_id = h.id
      where h.id = any (handlers) and not h.paused and (
        c.upto is not null or c.backfill_xid is not null or c.replay_since is not null
        or c.stream <> rowcall.stream(c.table_id, rowcall.era())
        or exists (select from rowcall.unseen(c.stream, c.seen) offset 0)
        or exists (select from rowcall.backfill b where b.handler_id = h.id and b.finished_at is null and b.error is null)
      )
    ),
    'queued', array(select h from unnest(handlers) h where exists (select from rowcall.job where handler_id = h offset 0)),
    'tip', (select last_value::text from rowcall.event_id)
  );
end $$;
