-- Renews a worker's lease. Returns what the worker needs to know: its handlers as now registered, the
-- jobs that its pools have claimed, and the workers whose processes it can look for itself.
create or replace function rowcall.heartbeat(me rowcall.worker, lease_ms int, handlers int[]) returns json
language plpgsql set jit = off as $$
begin
  insert into rowcall.worker (id, host, pid, pid_space, serves, pools, expires_at)
  values (me.id, me.host, me.pid, me.pid_space, me.serves, me.pools, clock_timestamp() + lease_ms * interval '1 ms')
  on conflict (id) do update set serves = excluded.serves, pools = excluded.pools, expires_at = excluded.expires_at;

  update rowcall.handler set served = true where not served and id || ':' || fingerprint = any (me.serves);

  return json_build_object(
    'format', (select format from rowcall.installation),
    'handlers', array(
      select json_build_object('id', h.id, 'fingerprint', h.fingerprint, 'paused', h.paused,
        'abandoned', h.served and not h.id || ':' || h.fingerprint = any (me.serves) and rowcall.workers(h) = 0)
      from rowcall.handler h where h.id = any (handlers)
    ),
    'claimed', array(select job::text from rowcall.claims() where pool = any (me.pools)),
    'neighbours', array(
      select json_build_object('id', w.id, 'pid', w.pid) from rowcall.worker w
      where w.pid_space = me.pid_space and w.id <> me.id
    )
  );
end $$;
