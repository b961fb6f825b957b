-- Adds a change to its row's burst, or begins one. The burst then ends at `due`, but never after the `latest` of
-- its first change. That change's old row is copied, so that the log need keep only the last.
create or replace function rowcall.extend_burst(
  handler int, watched int, of_row uuid, event bigint, order_key bigint, due bigint, latest bigint, changed jsonb
) returns void
language plpgsql as $$
begin
  update rowcall.timer t
  set event_id = event, key = order_key, due_ms = least(due, t.time_ms), pruned_event = null, detail = rowcall.with_changed(t.detail, changed)
  where row_id = of_row and handler_id = handler;
  if found then return; end if;

  insert into rowcall.timer (row_id, handler_id, event_id, key, due_ms, time_ms, detail)
  select of_row, handler, event, order_key, due, latest, jsonb_build_object(
    'first', event::text, 'shape', e.shape, 'old', case when e.op = 'd' then e.row_text else e.old_text end, 'changed', changed)
  from rowcall.event e where e.table_id = watched and e.id = event;
end $$;

-- A burst's detail with more changed columns. Most changes add none, and then its old row is not written again.
create or replace function rowcall.with_changed(detail jsonb, changed jsonb) returns jsonb
language plpgsql immutable as $$
begin
  if coalesce(detail->'changed' @> changed, true) then return detail; end if;
  return jsonb_set(detail, '{changed}', (select jsonb_agg(distinct name) from jsonb_array_elements(detail->'changed' || changed) name));
end $$;
