-- Records a gap for each table whose trigger is at fault, and returns them all.
create or replace function rowcall.note_gaps() returns table (name text, reason text)
language sql as $$
  with faults as (select * from rowcall.trigger_faults()),
  noted as (insert into rowcall.gap (table_id, reason) select table_id, reason from faults on conflict do nothing)
  select name, reason from faults
$$;
