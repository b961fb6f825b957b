-- The watched tables whose changes are not being captured, or may not have been since install last looked.
create or replace function rowcall.trigger_faults() returns table (table_id int, name text, reason text)
language sql stable as $$
  select * from (
    select t.id, t.name, case
      when to_regclass(t.name) is null and found.count = 0 then 'the table was dropped'
      when to_regclass(t.name) is not null and found.here < wanted.count then 'its trigger is missing'
      when found.disabled then 'its trigger is disabled'
      when split_part(t.trigger_version, ':', 1) = rowcall.era()::text and t.trigger_version <> rowcall.trigger_version(t.id)
        then 'its trigger was altered, and may have been off for a time'
    end as reason
    from rowcall.watched_table t,
    lateral (
      select count(distinct op = 'truncate') as count
      from rowcall.handler h, jsonb_array_elements_text(h.definition->'on') op where h.table_id = t.id
    ) wanted,
    lateral (
      select count(*) as count, count(*) filter (where tgrelid = to_regclass(t.name)) as here,
        bool_or(tgenabled in ('D', 'R')) as disabled
      from pg_trigger where tgname in ('00_rowcall_' || t.id, '00_rowcall_truncate_' || t.id)
    ) found
    where wanted.count > 0
  ) checked where reason is not null
$$;
