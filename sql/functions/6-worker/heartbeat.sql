-- Renews a worker's lease. Returns the schema's format, the worker's handlers as now registered, and the
-- workers whose processes it can look for itself.
--
-- Every release calls this, and learns from `format` that it must stop, so the arguments never change.
create or replace function rowcall.heartbeat(me rowcall.worker, lease_ms int, handlers int[]) returns json
language plpgsql set jit = off as $$
declare
  is_new boolean := not exists (select from rowcall.worker where id = me.id);
begin
  if me.runners is null then return rowcall.heartbeat_of_format_1(me.id, lease_ms); end if;

  insert into rowcall.worker (id, host, pid, pid_space, serves, runners, jobs, retention_days, moved, braked, stalls, expires_at)
  values (
    me.id, me.host, me.pid, me.pid_space, me.serves, me.runners, me.jobs, me.retention_days, me.moved, me.braked, me.stalls,
    clock_timestamp() + lease_ms * interval '1 ms'
  )
  on conflict (id) do update
  set (serves, runners, jobs, moved, braked, stalls, expires_at)
    = (excluded.serves, excluded.runners, excluded.jobs, excluded.moved, excluded.braked, excluded.stalls, excluded.expires_at);

  -- One that is locked can wait for the next beat, as the lease cannot.
  update rowcall.handler h set served = true, stopped = h.stopped and h.kept_for is not null, retention_days = due.days
  from (
    select h.id, asked.days from rowcall.handler h,
      lateral (
        select max(w.retention_days) as days from rowcall.worker w
        where w.retention_days <> me.retention_days and h.id || ':' || h.fingerprint = any (w.serves)
      ) others,
      greatest(others.days, me.retention_days) asked(days)
    where h.id || ':' || h.fingerprint = any (me.serves)
      and (not h.served or (h.stopped and h.kept_for is null) or h.retention_days <> asked.days)
    for no key update of h skip locked
  ) due
  where h.id = due.id;

  -- A new worker has yet to hear of the brake.
  update rowcall.handler set braked = not braked where not is_new and id in (
    select id from rowcall.handler h
    where h.id || ':' || h.fingerprint = any (me.serves)
      and h.braked <> (h.id in (select unnest(w.braked) from rowcall.worker w where w.expires_at > now()))
    for no key update skip locked);

  return json_build_object(
    'format', (select format from rowcall.installation),
    'handlers', array(
      select json_build_object('id', h.id, 'fingerprint', h.fingerprint, 'paused', h.paused, 'standingIn', h.kept_for is not null,
        'served', h.served, 'braked', h.braked,
        'abandoned', not h.id || ':' || h.fingerprint = any (me.serves) and (
          (h.served and rowcall.workers(h) = 0) or coalesce(h.id || ':' || (h.kept_for->>'fingerprint') = any (me.serves), false)))
      from rowcall.handler h where h.id = any (handlers)
    ),
    'moved', array(select distinct unnest(w.moved) from rowcall.worker w where w.id <> me.id and w.expires_at > now()),
    'neighbours', array(
      select json_build_object('id', w.id, 'pid', w.pid) from rowcall.worker w
      where w.pid_space = me.pid_space and w.id <> me.id
    )
  );
end $$;
