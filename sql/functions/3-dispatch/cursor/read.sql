-- Reads a handler's next page of events. Writes nothing: rowcall.dispatch stores the moved cursor.
--
-- A cursor is a snapshot, not a number. Ids are taken before commit, so "id > last" would skip a
-- transaction that commits late, and waiting for the oldest running transaction would stall behind any
-- open one. Instead, what is new is what a fresh snapshot sees and the stored one does not. That window
-- is fixed when it opens and is paged in id order, which for any one row is the order of its changes.
--
-- Returns the events, and then one row with only `state`. An op, time or shape that equals the one before
-- it is sent as null. Key 0 stands for the whole table: nothing is read while it is busy, and for an ordered
-- handler a truncate takes it, after waiting for all earlier events.
--
-- `ahead_of` reads on from a cursor that is about to be stored, instead of from the stored one. The order's
-- columns are looked up only for a page that has another shape than `known_shape`. `others` are handlers that
-- want their next page too, and get this one if they are level: see rowcall.level_with.
create or replace function rowcall.read(
  handler int, fingerprint text, max_events int, max_bytes int, ahead_of text, known_shape text default null,
  others text[] default '{}'
)
returns table (
  id bigint, op "char", at bigint, shape text, row_text text, old_text text, origin text, cause text, caused_by text, context text,
  state json
)
language plpgsql stable
set enable_seqscan = off set enable_bitmapscan = off set jit = off set plan_cache_mode = force_generic_plan
set work_mem = '16MB'
as $$
declare
  info record;
  c rowcall.cursor;
  phase text;
  last_op "char";
  last_at bigint;
  last_shape text;
  last_id bigint;
  n int := 0;
  size int;
  bytes bigint := 0;
  more boolean := false;
  other_shape boolean := false;
  must_wait boolean := false;
  moves boolean;
  level json[];
begin
  select
    coalesce(ahead_of::rowcall.cursor, cur) as cursor,
    h.definition->'order' <> '"none"' and rowcall.wanted_ops(h) ? 'truncate' and h.definition->>'waits' is distinct from 'at'
      as stop_at_truncate,
    exists (select from rowcall.backfill b where b.handler_id = h.id and b.finished_at is null and b.error is null)
      as backfilling,
    rowcall.uses_key_0(h) as uses_key_0,
    h.kept_for
  into info
  from rowcall.handler h join rowcall.cursor cur on cur.handler_id = h.id
  where h.id = handler and h.fingerprint = read.fingerprint and not h.paused;
  if not found then return; end if;
  c := info.cursor;

  if info.uses_key_0 then must_wait := rowcall.busy_keys(handler, '{0}') <> '{}'; end if;

  if must_wait then
    null;
  elsif c.replay_since is not null then
    phase := 'replay';
  elsif c.upto is null and c.backfill_xid is not null then
    phase := 'backfill';
  else
    if c.upto is null then c := rowcall.next_window(c); end if;
    if c.upto is not null then phase := 'window'; end if;
  end if;

  if phase is not null then
    for id, op, at, shape, row_text, old_text, origin, cause, caused_by, context, size in
      select e.id, rowcall.sendable_op(e), rowcall.epoch_ms(e.at), rowcall.sendable(e.shape), rowcall.sendable(e.row_text),
        rowcall.sendable(e.old_text), rowcall.sendable(e.origin), rowcall.sendable(e.cause),
        rowcall.caused_by(e.cause), rowcall.sendable(e.context),
        coalesce(octet_length(e.row_text), 0) + coalesce(octet_length(e.old_text), 0)
      from rowcall.upcoming(c, phase, max_events + 1) e
    loop
      if n >= max_events or bytes >= max_bytes or must_wait or op = 't' then
        more := n >= max_events or bytes >= max_bytes or must_wait;
        if not more and info.stop_at_truncate then
          must_wait := true;
          more := n > 0 or exists (select from rowcall.job j where j.handler_id = handler)
            or exists (select from rowcall.dead_letter d where d.handler_id = handler and d.holds_key);
        end if;
        exit when more;
      end if;
      n := n + 1;
      bytes := bytes + size;
      last_id := id;
      if op = last_op then op := null; else last_op := op; end if;
      if at = last_at then at := null; else last_at := at; end if;
      if shape = last_shape then
        shape := null;
      else
        last_shape := shape;
        other_shape := other_shape or shape is distinct from known_shape;
      end if;
      return next;
    end loop;

    if phase = 'replay' then
      c.replay_after := coalesce(last_id, c.replay_after);
      if not more then c.replay_since := null; c.replay_after := null; c.replay_last := null; end if;
    elsif phase = 'backfill' then
      c.backfill_after := coalesce(last_id, c.backfill_after);
      if not more then c.backfill_xid := null; c.backfill_after := null; end if;
    else
      c.after_id := coalesce(last_id, c.after_id);
      if not more then c.seen := c.upto; c.upto := null; c.after_id := null; c.last_id := null; c.dense := null; end if;
    end if;
  end if;

  -- An empty look is not worth a write, unless it ended a phase or an era.
  moves := n > 0 or (phase is not null and not more) or c.stream <> (info.cursor).stream;
  if others <> '{}' and not info.uses_key_0 and not info.backfilling and (info.cursor).backfill_xid is null
    and (info.cursor).replay_since is null and (info.cursor).stream = rowcall.stream((info.cursor).table_id, rowcall.era())
  then
    level := rowcall.level_with(info.cursor, case when moves then c end, others, other_shape);
  end if;

  return query select null::bigint, null::"char", null::bigint, null, null, null, null, null, null, null, json_build_object(
    'from', (info.cursor)::text,
    'to', case when moves then c::text end,
    -- False only if this page ends at a snapshot taken just now.
    'more', more or ahead_of is not null or c.backfill_xid is not null or phase in ('replay', 'backfill') or (info.cursor).upto is not null
      or (info.cursor).stream <> rowcall.stream(c.table_id, rowcall.era()),
    'waitsForKey', must_wait and n = 0,
    'atTruncate', must_wait and n = 0 and phase is not null,
    'nowMs', rowcall.epoch_ms(now()),
    'backfilling', info.backfilling,
    'orderColumns', case when other_shape then rowcall.order_columns(handler) end,
    'keptFor', array_remove(array[info.kept_for], null),
    'level', level
  );
end $$;
