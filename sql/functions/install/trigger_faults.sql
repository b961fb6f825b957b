-- The watched tables whose changes are not being captured, or may not have been since install last looked.
create or replace function rowcall.trigger_faults() returns table (table_id int, name text, reason text)
language sql stable as $$
  select * from (
    select t.id, t.name, case
      when named.oid is null and actual.oid is null then 'the table was dropped'
      when named.oid <> actual.oid or coalesce(found.types, 0) & wanted.types <> wanted.types then 'its trigger is missing'
      when found.disabled then 'its trigger is disabled'
      when split_part(t.trigger_version, ':', 1) = rowcall.era()::text and t.trigger_version <> rowcall.trigger_version(t)
        then 'its trigger was altered, and may have been off for a time'
    end as reason
    from rowcall.watched_table t
    left join pg_class named on named.oid = to_regclass(t.name) and named.relkind in ('r', 'p'),
    rowcall.table_of(t) actual(oid),
    lateral (
      -- The bits of pg_trigger.tgtype.
      select bit_or(case op when 'insert' then 4 when 'delete' then 8 when 'update' then 16 else 32 end) as types
      from rowcall.handler h, jsonb_array_elements_text(rowcall.wanted_ops(h)) op
      where h.table_id = t.id and h.left_out_at is null
    ) wanted,
    lateral (
      select bit_or(tgtype) filter (where tgrelid = actual.oid) as types, bool_or(tgenabled in ('D', 'R')) as disabled
      from pg_trigger
      where tgrelid = any (actual.oid || array(select relid::oid from pg_partition_tree(actual.oid))) and rowcall.trigger_table(tgname) = t.id
    ) found
    where wanted.types > 0
  ) checked where reason is not null
$$;
