-- Records a source's collections and passes as its config now has them. A new source starts at the next
-- whole second, since providers give times in seconds and none may be both before and after the start.
-- With `starting`, all but the finished scans fall due. Returns the milliseconds until the start.
create or replace function rowcall.register_source(source_name text, provider_name text, collections json, passes json, starting boolean)
returns float8
language plpgsql as $$
declare
  s rowcall.source;
begin
  insert into rowcall.source as known (name, provider, started_at)
  values (source_name, provider_name, date_trunc('second', clock_timestamp()) + interval '1 second')
  on conflict (name) do update set state = known.state
  returning * into s;

  insert into rowcall.collection (source, name, table_name, feed, scanned_with, active)
  select source_name, c.name, c.table_name, c.feed, c.scanned_with, c.active
  from json_populate_recordset(null::rowcall.collection, collections) c
  where not exists (
    select from rowcall.collection known
    where (known.source, known.name) = (source_name, c.name) and (not starting or known.active = c.active)
  )
  on conflict (source, name) do update set active = excluded.active;

  insert into rowcall.pass as known (source, kind, subject, key, after_scan, active)
  select source_name, p.kind, p.subject, p.key, p.after_scan, p.active
  from json_populate_recordset(null::rowcall.pass, passes) p
  on conflict (source, kind, subject) do update
  set key = excluded.key, active = excluded.active,
    due_at = case when known.kind = 'scan' and known.active and known.failures = 0 then known.due_at else now() end
  where starting;

  return date_part('epoch', s.started_at - clock_timestamp()) * 1000;
end $$;
