-- Makes dead letters of a handler's retries, and frees their keys unless it has `onDead: "hold"`. Only workers know
-- that option, so it is taken from the handler's last failure. Release 0.1 did not note it, and holding is the mistake
-- that can be undone. See rowcall.resolve_retries, which takes the locks.
--
-- A key has one holder at a time, so a retry that would hold its key is not skipped while an earlier event has it.
create or replace function rowcall.skip_retries(handler int, ids bigint[], locked bigint[])
returns table (event_id bigint, obstacle text)
language plpgsql as $$
#variable_conflict use_column
declare
  holds boolean := coalesce((
    select f.holds_key from rowcall.failure f where f.handler_id + 0 = handler and f.holds_key is not null order by f.at desc limit 1
  ), true);
  front bigint := -nextval('rowcall.held_position') * 65536;
  found_ids bigint[];
  obstacles text[];
  freed bigint[];
  emptied bigint[];
begin
  with chosen as materialized (
    select *, case when state <> 'waiting' and (state <> 'held' or holds) then state end as obstacle
    from rowcall.locked_retries(handler, ids, locked)
  ), skipped as materialized (
    select * from chosen where obstacle is null
  ), dead as (
    insert into rowcall.dead_letter (handler_id, event_id, key, attempts, holds_key)
    select handler, event_id, key, attempts, holds and key is not null from skipped order by event_id
  ), unheld as (
    delete from rowcall.held where ctid = any (array(
      select (select w.ctid from rowcall.held w where w.handler_id = handler and w.key = s.key and w.position = s.place)
      from skipped s where s.job_id is null))
  ), entries as materialized (
    select j.id as job_id, e.id, e.key, e.index, coalesce(e.attempts, 0) + j.crashes as attempts, e.index <= j.done as finished,
      e.index = any (s.places) as dies, holds and (e.key = any (s.keys)) is true as key_held
    from (select job_id, array_agg(place) as places, array_agg(key) as keys from skipped where job_id is not null group by job_id) s,
      lateral (select * from rowcall.job where id = s.job_id offset 0) j,
      unnest(j.event_ids, j.keys, j.attempts) with ordinality e(id, key, attempts, index)
  ), followers as (
    insert into rowcall.held (position, event_id, key, handler_id, attempts)
    select front + index, id, key, handler, attempts from entries where key_held and not dies and not finished
  ), rest as materialized (
    select job_id, array_agg(case when not dies and (finished or not key_held) then id end order by index) as event_ids,
      array_agg(case when not dies and not key_held then key end order by index) as keys
    from entries group by job_id
  ), kept as (
    -- The new claim shuts out a lost worker that still has the job's events in memory.
    update rowcall.job j set event_ids = rest.event_ids, keys = rest.keys, claim = j.claim + 1
    from rest where j.id = rest.job_id and array_remove(rest.event_ids, null) <> '{}'
  ), deleted as (
    delete from rowcall.job where id = any (array(select job_id from rest where array_remove(event_ids, null) = '{}'))
    returning queue_id
  )
  select array_agg(event_id), array_agg(obstacle), array(select key from skipped where not holds), array(select queue_id from deleted)
  into found_ids, obstacles, freed, emptied from chosen;

  perform rowcall.dequeue(emptied);
  perform rowcall.free_keys(handler, array(select unnest(freed) except select unnest(rowcall.busy_keys(handler, freed))), null);
  return query select * from unnest(found_ids, obstacles);
end $$;
