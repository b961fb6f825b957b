-- What a live worker has reported of a handler that does not move: a Stall from src/core/6-worker/watchdog.ts.
create or replace function rowcall.stall(h rowcall.handler) returns jsonb
language sql stable as $$
  select s from rowcall.worker w, jsonb_extract_path(w.stalls, h.id::text) s
  where w.expires_at > now() and s is not null and not h.paused order by s->'slow', w.id limit 1
$$;

-- Which of these handlers have something to read, and which have a due job that no live worker has taken.
-- `lockers` are the last transactions to lock their rows.
create or replace function rowcall.due(handlers int[]) returns json
language plpgsql stable
set enable_seqscan = off set enable_bitmapscan = off set jit = off set plan_cache_mode = force_generic_plan
set lock_timeout = '100ms'
as $$
begin
  return json_build_object(
    'unread', rowcall.poll(handlers, '{}')->'unread',
    'queued', array(
      select h from unnest(handlers) h where exists (
        select from (select queue_id from rowcall.job where handler_id = h and run_at <= now() order by run_at limit 1000) j
        left join lateral (select * from rowcall.in_queue(j.queue_id) offset 0) q on true
        where coalesce(q.run_at <= now(), true)
          and not exists (select from rowcall.worker w where q.runner = any (w.runners) and w.expires_at > now())
        offset 0)
    ),
    'lockers', array(
      select json_build_array(h.id, c.xmax::text, h.xmax::text)
      from rowcall.handler h join rowcall.cursor c on c.handler_id = h.id where h.id = any (handlers)
    )
  );
end $$;
