-- One look for work: the handlers with something to read, those of `may_ask` that should ask the queue, and a
-- number that changes whenever anything is captured. A handler should ask if a job of its is nearly due. So should
-- a few whose jobs are for later, in case someone has brought one forward.
create or replace function rowcall.poll(handlers int[], may_ask int[]) returns json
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
        or exists (select from rowcall.unseen(c.stream, c.seen, pg_current_snapshot()) offset 0)
        or exists (select from rowcall.backfill b where b.handler_id = h.id and b.finished_at is null and b.error is null)
      )
    ),
    'withJobs', array(
      select h from (
        select h, next, row_number() over (order by random()) as draw from unnest(may_ask) h,
          lateral (select run_at from rowcall.job where handler_id = h order by run_at limit 1) j(next)
      ) j where next < now() + interval '2 s' or draw <= 5
    ),
    'tip', (select last_value::text from rowcall.event_id)
  );
end $$;
