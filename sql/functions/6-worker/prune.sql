-- Looks at one batch of a table's events after an id, and deletes those that are old and that no handler
-- still needs. Returns the id to go on from, or null when there is no point in going on.
create or replace function rowcall.prune(watched int, after_id bigint, days float8) returns bigint
language plpgsql set jit = off set plan_cache_mode = auto as $$
declare
  cutoff timestamptz := rowcall.cutoff(watched, days);
  next_id bigint;
begin
  if (select at >= cutoff from rowcall.event where table_id = watched and id > after_id order by id limit 1)
    is not false then return null;
  end if;
  perform from rowcall.watched_table where id = watched for no key update skip locked;
  if not found then return null; end if;
  if exists (select from rowcall.cursor where table_id = watched and replay_since is not null) then return null; end if;

  -- No timer may go off while its event moves into it.
  perform rowcall.lock(id) from (select id from rowcall.handler where table_id = watched and definition ? 'waits' order by id) h;

  -- One statement, so that an event moving between the log, a job, held and dead_letter is seen in one of them.
  with batch as materialized (
    select e.id, e.at < cutoff as old,
      exists (select from rowcall.cursor c where c.table_id = watched and rowcall.is_unread(c, e.stream, e.xid, e.id))
        as unread
    from (select * from rowcall.event where table_id = watched and id > after_id order by id limit 5000) e
  ), unneeded as (
    select id from batch where old and not unread
    except select unnest(event_ids) from rowcall.job
    except select event_id from rowcall.held where event_id > after_id and event_id <= (select max(id) from batch)
    except select event_id from rowcall.dead_letter where event_id > after_id and event_id <= (select max(id) from batch)
  ), events as (
    delete from rowcall.event where table_id = watched and id = any (array(select id from unneeded))
  ), summaries as (
    delete from rowcall.summary
    where stream >= rowcall.stream(watched, 0) and stream < rowcall.stream(watched + 1, 0)
      and min_id <= (select max(id) from unneeded) and max_id >= (select min(id) from unneeded)
  ), timers as (
    -- Left in the log, the events of timers would be looked at again each time. rowcall.fire puts them back.
    update rowcall.timer t set pruned_event = (select to_jsonb(e) from rowcall.event e where e.table_id = watched and e.id = t.event_id)
    where event_id = any (array(select id from unneeded)) and due_ms is not null and pruned_event is null
  ), waited as (
    delete from rowcall.waited where event_id = any (array(select id from unneeded))
  ), failures as (
    delete from rowcall.failure where event_id = any (array(select id from unneeded))
  )
  select case when count(*) = 5000 and bool_or(old and not unread) then max(id) end into next_id from batch;
  return next_id;
end $$;
