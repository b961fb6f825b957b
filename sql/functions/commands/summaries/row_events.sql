-- The ids of the newest `most` events of a table, before an id if one is given, whose row or old row has a primary key
-- that begins with these fields. The log has no index by key, which every write would pay for. So this scans what no
-- summary covers, and then, newest first, the summaries that have the key's hashes, until older ones cannot matter.
create or replace function rowcall.row_events(watched int, fields text[], before_id bigint, most int) returns setof bigint
language plpgsql stable
set enable_seqscan = off set enable_bitmapscan = off set jit = off set plan_cache_mode = force_generic_plan
as $$
declare
  ids bigint[] := '{}';
  r record;
  -- Most tables have their key first, and then a comparison of a few bytes rules an event out.
  usual_shape text := (select shape from rowcall.event where table_id = watched and shape is not null order by id desc limit 1);
  key_first text := substring(usual_shape from '^\[\["(?:[^"\\]|\\.)*", ?\d+, ?1[],]');
  -- The ways in which a row can have the first field.
  opening text := '(' || fields[1] || ',';
  whole text := '(' || fields[1] || ')';
  inside text := ',' || fields[1] || ',';
  closing text := ',' || fields[1] || ')';
  hashes int[] := array(select hashtext(field) from unnest(fields) field);
begin
  before_id := coalesce(before_id, 9223372036854775807);
  if key_first is null then usual_shape := null; end if;
  for r in
    select found.* from rowcall.streams(watched) one(stream), lateral (
      select one.stream, u.*, null::int as events, null::bigint as max_id from rowcall.uncovered(one.stream) u
      union all
      select s.stream, s.after_xid, s.after_id, s.last_xid, s.last_id, s.events, s.max_id from rowcall.summaries(one.stream) s
      where s.min_id < before_id and s.key_hashes @> hashes
    ) found order by found.max_id desc nulls first
  loop
    exit when r.max_id < ids[most];
    ids := array(
      select unnest(ids)
      union all
      select e.id from rowcall.events_in(r.stream, r.after_xid, r.after_id, r.last_xid, r.last_id, r.events) e
      where case
        when e.id >= before_id then false
        when starts_with(e.row_text, opening) or e.row_text = whole or starts_with(e.old_text, opening) or e.old_text = whole
          or (e.shape = usual_shape or starts_with(e.shape, key_first)) is not true and (
            strpos(e.row_text, inside) > 0 or strpos(e.row_text, closing) > 0 or strpos(e.old_text, inside) > 0 or strpos(e.old_text, closing) > 0)
        then rowcall.has_key(e.row_text, e.shape, fields) or rowcall.has_key(e.old_text, e.shape, fields)
      end
      order by 1 desc limit most);
  end loop;
  return query select unnest(ids);
end $$;
