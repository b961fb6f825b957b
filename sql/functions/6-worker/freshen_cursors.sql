-- Moves the cursors that have nothing to read up to the present. A look that finds nothing writes nothing, so each would
-- otherwise pass over the index entries of rolled-back rows until its table's next commit.
create or replace function rowcall.freshen_cursors() returns void
language plpgsql
set enable_seqscan = off set enable_bitmapscan = off set jit = off set plan_cache_mode = force_generic_plan
as $$
begin
  with idle as materialized (
    select c.handler_id, c::text as was from rowcall.cursor c
    where c.upto is null and c.backfill_xid is null and c.replay_since is null and c.stream = rowcall.stream(c.table_id, rowcall.era())
      and not exists (select from rowcall.unseen(c.stream, c.seen, pg_current_snapshot()) offset 0)
  ), unmoved as materialized (
    -- A worker may have taken one beyond this statement's snapshot meanwhile.
    select c.handler_id from rowcall.cursor c join idle using (handler_id) where c::text = idle.was for no key update of c skip locked
  )
  update rowcall.cursor set seen = pg_current_snapshot() where handler_id = any (array(select handler_id from unmoved));
end $$;
