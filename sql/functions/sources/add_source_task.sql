-- Puts a task in the log for a source's handler. Raises, rather than lose it, if it would not be captured.
create or replace function rowcall.add_source_task(source_name text, order_key text, body text) returns void
language plpgsql set enable_seqscan = off as $$
declare
  added tid;
begin
  perform set_config('rowcall.capture', 'on', true), set_config('rowcall.origin', '', true);
  insert into rowcall.source_task values (source_name, order_key, body) returning ctid into added;
  delete from rowcall.source_task where ctid = added;
  perform from rowcall.handler h
  join rowcall.event e on e.stream = rowcall.stream(h.table_id, rowcall.era()) and e.xid = pg_current_xact_id()
  where h.name = 'source:' || source_name limit 1;
  if not found then
    raise exception 'The source % is not installed. Run `rowcall install`.', source_name using errcode = 'RC002';
  end if;
end $$;
