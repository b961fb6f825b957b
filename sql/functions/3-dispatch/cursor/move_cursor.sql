-- Stores a cursor that rowcall.read has moved, and so takes the handler's lock. Returns false if another worker
-- moved it first, or the handler is paused or redefined.
create or replace function rowcall.move_cursor(fingerprint text, old rowcall.cursor, new rowcall.cursor) returns boolean
language plpgsql as $$
begin
  -- If a crash loses this commit, the page is just read again. No handler has started on it, since taking
  -- a job from the queue is durable, and flushes everything before it.
  set local synchronous_commit = off;

  update rowcall.cursor c
  set stream = new.stream, floor_id = new.floor_id, seen = new.seen, upto = new.upto, after_id = new.after_id,
    last_id = new.last_id, dense = new.dense, backfill_xid = new.backfill_xid, backfill_after = new.backfill_after,
    replay_since = new.replay_since, replay_after = new.replay_after, replay_last = new.replay_last
  from rowcall.handler h
  where c.handler_id = old.handler_id and c::text = old::text
    and h.id = old.handler_id and h.fingerprint = move_cursor.fingerprint and not h.paused;
  return found;
end $$;
