-- Registers a handler for one of its tables, or changes its definition there. On a table that is new to it, it
-- starts from this moment. With `stand_in`, the events that the definition in force wants are still kept.
-- `left_out` says that only older code has this table, and `moved_from` is the table whose place it takes.
create or replace function rowcall.register(
  name text, table_id int, definition jsonb, fingerprint text, stand_in boolean, left_out boolean, moved_from int
)
returns void
language plpgsql as $$
#variable_conflict use_column
declare
  handler int;
  c rowcall.cursor;
  whole record;
begin
  -- Timers mean nothing to a handler that waits in another way, or on another table. The plan has checked that no
  -- row's time is lost by that.
  select id into handler from rowcall.handler h
  where h.name = $1 and h.table_id = coalesce(moved_from, $2)
    and h.definition ? 'waits' and (h.table_id, h.definition->'waits') is distinct from ($2, $3->'waits');
  if found then
    perform rowcall.end_bursts(handler);
    delete from rowcall.timer where handler_id = handler;
    perform rowcall.set_alarm(handler);
  end if;

  update rowcall.handler h set table_id = $2 where h.name = $1 and h.table_id = moved_from;

  -- What holds for the handler as a whole. Any of its rows must know older code, since the others may go.
  with known as (select * from rowcall.handler h where h.name = $1 order by h.id for no key update)
  select coalesce(bool_or(k.paused), false) as paused, max(k.retention_days) as retention_days,
    array(select distinct f from known one, unnest(one.former_fingerprints || one.fingerprint) f where f <> $4) as former
  into whole from known k;

  insert into rowcall.handler as h (name, table_id, definition, fingerprint, order_numbers, former_fingerprints, paused, left_out_at)
  values ($1, $2, $3, $4, rowcall.order_numbers($2, $3), whole.former, whole.paused, case when left_out then now() end)
  on conflict (name, table_id) do update
  set definition = $3, fingerprint = $4, order_numbers = excluded.order_numbers, served = false,
    former_fingerprints = excluded.former_fingerprints,
    left_out_at = case when left_out then h.left_out_at end,
    stopped = h.stopped and stand_in,
    kept_for = case when stand_in then coalesce(h.kept_for, h.definition || jsonb_build_object('fingerprint', h.fingerprint)) end
  returning id into handler;

  delete from rowcall.cursor where handler_id = handler and table_id <> $2;
  insert into rowcall.cursor (handler_id, table_id, stream, floor_id, seen)
  select handler, $2, rowcall.stream($2, rowcall.era()),
    coalesce((select max(id) from rowcall.event where table_id = $2), 0), pg_current_snapshot()
  where not exists (select from rowcall.cursor where handler_id = handler)
  returning * into c;
  if found then
    update rowcall.handler h set first_cursor = to_jsonb(c), retention_days = coalesce(whole.retention_days, h.retention_days)
    where id = handler;
  end if;
end $$;

-- Makes the events that were set aside for another definition due, for the one that is about to be registered.
create or replace function rowcall.take_up(handler int) returns void
language sql as $$
  select rowcall.lock(handler);
  with due as (update rowcall.job set run_at = now() where handler_id = handler and run_at = 'infinity' returning queue_id)
  select rowcall.reschedule(array(select queue_id from due), now());
$$;
