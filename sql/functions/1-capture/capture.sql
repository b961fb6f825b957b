-- The trigger. Appends to rowcall.event and rings the doorbell. Arguments: the table's id, and then
-- rowcall.render's `privacy` if columns are omitted.
--
-- Rows are logged as record literals, which hold each value exactly as a query would send it. The
-- settings below pin that text whatever the writer's session prefers.
create or replace function rowcall.capture() returns trigger
language plpgsql security definer
set search_path = pg_catalog, pg_temp
set datestyle = 'ISO'
set timezone = 'UTC'
set intervalstyle = 'postgres'
set extra_float_digits = 1
set bytea_output = 'hex'
as $$
declare
  table_id int := tg_argv[0];
  shape text;
  row_text text;
  old_text text;
begin
  if current_setting('rowcall.capture', true) = 'off' then return null; end if;

  if tg_op <> 'TRUNCATE' then
    -- `case when false then new end` is a constant: a null of the table's row type. So the planner
    -- evaluates both calls once and keeps the results in this trigger's cached plan. The table's oid
    -- being a constant in that plan is what makes Postgres discard it when the table is altered.
    shape := case when rowcall.relation(case when false then new end) = tg_relid
      then rowcall.shape(case when false then new end) else rowcall.shape(new) end;

    -- Below this size, not even the best-compressed row can be over the limit.
    if tg_nargs = 1 and coalesce(pg_column_size(new), 0) + coalesce(pg_column_size(old), 0) < 100000 then
      row_text := new::text;
      old_text := old::text;
    else
      if tg_op <> 'INSERT' then old_text := (rowcall.render(old, tg_argv[1]::jsonb, shape)).row_text; end if;
      select r.shape, r.row_text into shape, row_text
      from rowcall.render(case when tg_op = 'DELETE' then old else new end, tg_argv[1]::jsonb, shape) r;
      if tg_op = 'UPDATE' and (row_text is null or old_text is null) then row_text := null; old_text := null; end if;
    end if;

    if tg_op = 'DELETE' then
      row_text := old_text;
      old_text := null;
    elsif row_text = old_text then
      return null;
    end if;
  end if;

  insert into rowcall.event (stream, table_id, op, shape, row_text, old_text, origin, cause)
  values (
    rowcall.stream(table_id, rowcall.era()), table_id, lower(tg_op)::"char", shape, row_text, old_text,
    nullif(current_setting('rowcall.origin', true), ''), nullif(current_setting('rowcall.cause', true), '')
  );

  -- The doorbell; src/core/2-wake/doorbell.ts has the other half.
  if not pg_try_advisory_xact_lock_shared(rowcall.lock_space(), 0) then
    if current_setting('rowcall.notify', true) is distinct from 'off' then
      perform pg_notify('rowcall', tg_argv[0]);
    end if;
  end if;
  return null;
end $$;
