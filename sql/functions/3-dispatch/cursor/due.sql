-- Which of these handlers have something to read or to retry. This is the poll.
create or replace function rowcall.due(handlers int[]) returns int[]
language plpgsql stable
set enable_seqscan = off set enable_bitmapscan = off set jit = off set plan_cache_mode = force_generic_plan
as $$
begin
  return array(
    select h.id from rowcall.handler h join rowcall.cursor c on c.handler_id = h.id
    where h.id = any (handlers) and not h.paused and (
      c.upto is not null or c.backfill_xid is not null or c.replay_since is not null
      or c.stream <> rowcall.stream(c.table_id, rowcall.era())
      or exists (select from rowcall.unseen(c.stream, c.seen) offset 0)
      or exists (select from rowcall.held w where w.handler_id = h.id and w.due_at <= now() offset 0)
      or exists (select from rowcall.backfill b where b.handler_id = h.id and b.finished_at is null and b.error is null)
    )
  );
end $$;
