-- Renews a worker's lease. Returns the schema's format, the worker's handlers as now registered, and the
-- workers whose processes it can look for itself.
--
-- Every release calls this, and learns from `format` that it must stop, so the arguments never change.
create or replace function rowcall.heartbeat(me rowcall.worker, lease_ms int, handlers int[]) returns json
language plpgsql set jit = off as $$
begin
  if me.runners is null then return rowcall.heartbeat_of_format_1(me.id, lease_ms); end if;

  insert into rowcall.worker (id, host, pid, pid_space, serves, runners, jobs, expires_at)
  values (me.id, me.host, me.pid, me.pid_space, me.serves, me.runners, me.jobs, clock_timestamp() + lease_ms * interval '1 ms')
  on conflict (id) do update
  set serves = excluded.serves, runners = excluded.runners, jobs = excluded.jobs, expires_at = excluded.expires_at;

  update rowcall.handler set served = true where not served and id || ':' || fingerprint = any (me.serves);

  return json_build_object(
    'format', (select format from rowcall.installation),
    'handlers', array(
      select json_build_object('id', h.id, 'fingerprint', h.fingerprint, 'paused', h.paused,
        'abandoned', h.served and not h.id || ':' || h.fingerprint = any (me.serves) and rowcall.workers(h) = 0)
      from rowcall.handler h where h.id = any (handlers)
    ),
    'neighbours', array(
      select json_build_object('id', w.id, 'pid', w.pid) from rowcall.worker w
      where w.pid_space = me.pid_space and w.id <> me.id
    )
  );
end $$;
