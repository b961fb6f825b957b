-- Answers a worker of release 0.1, which stops renewing its lease as soon as it sees a later format. A slow call
-- would then be taken over while it was still running. So for up to five minutes after the upgrade, while the
-- worker still has jobs, it is told only that its handlers are paused.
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
