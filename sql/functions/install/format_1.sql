-- What a worker of release 0.1 needs to finish the jobs that it had at the upgrade.

-- Answers its heartbeat. Such a worker stops renewing its lease as soon as it sees a later format, and a slow
-- call would then be taken over while it was still running. So for up to five minutes after the upgrade, while
-- the worker still has jobs, it is told only that its handlers are paused.
create or replace function rowcall.heartbeat_of_format_1(worker_id text, lease_ms int) returns json
language sql as $$
  with finishing as (
    update rowcall.worker w set expires_at = clock_timestamp() + lease_ms * interval '1 ms'
    where w.id = worker_id
      and exists (select from rowcall.job j where j.id = any (w.jobs) and j.run_at > now() - interval '5 minutes')
    returning 1 as format
  )
  select json_build_object(
    'format', coalesce((select format from finishing), (select format from rowcall.installation)),
    'handlers', array(select json_build_object('id', id, 'fingerprint', fingerprint, 'paused', true) from rowcall.handler),
    'claimed', '[]'::json, 'neighbours', '[]'::json
  )
$$;

-- Gives such a worker the first event of a job that it had not yet loaded. It hands the others back.
create or replace function rowcall.load(job_id bigint, max_bytes int)
returns table (
  id bigint, op "char", at bigint, shape text, row_text text, old_text text, origin text, cause text,
  index bigint, key bigint, attempts int, crashes int, strikes int
)
language sql stable as $$
  select e.id, e.op, rowcall.epoch_ms(e.at), e.shape, e.row_text, e.old_text, e.origin, e.cause, item.index, item.key,
    coalesce(item.attempts, 0) + j.crashes, j.crashes, case when j.noted_index = item.index then j.noted_crashes else 0 end
  from rowcall.job j join rowcall.handler h on h.id = j.handler_id,
    unnest(j.event_ids, j.keys, j.attempts) with ordinality item(id, key, attempts, index), rowcall.event e
  where j.id = job_id and item.index > j.done and e.table_id = h.table_id and e.id = item.id
  order by item.index limit 1
$$;

create or replace function rowcall.suspect(job_id bigint, index int) returns void
language sql as $$ select rowcall.note_start(job_id, index, 0) $$;
