-- Appends a change to rowcall.event and rings the doorbell. `privacy` is rowcall.render's. For a truncate, `new_row`
-- is the table's regclass. A null of the row's type, there or as `old_row`, would keep its columns from being retyped.
--
-- A trigger calls this from its WHEN clause, which runs as the row changes. Its function would run at the end of
-- the statement, after any changes that the table's other triggers made in answer to earlier rows. The answer is
-- always false. Every writer must be able to run this, so it is in a schema in which none can name it.
--
-- Rows are logged as record literals, which hold each value exactly as a query would send it. The settings below
-- pin that text whatever the writer's session prefers. There is no cast, which the table's owner could define.
create or replace function rowcall_capture.log(
  table_id int, name_hash text, op "char", new_row anyelement, old_row anycompatible, privacy jsonb
) returns boolean
language plpgsql security definer
set search_path = pg_catalog, pg_temp
set datestyle = 'ISO'
set timezone = 'UTC'
set intervalstyle = 'postgres'
set extra_float_digits = 1
set bytea_output = 'hex'
as $$
declare
  no_table oid := 0;
  shape text;
  row_text text;
  old_text text;
begin
  if current_setting('rowcall.capture', true) = 'off' then return false; end if;

  -- `case when false then new_row end` is a constant: a null of the table's row type. So the planner makes each
  -- call on it once, and keeps the result in its cached plan for this table. The table's oid being a constant
  -- in such a plan is what makes Postgres discard it when the table is altered.
  if op = 't' then
    if not rowcall.is_genuine(table_id, name_hash, op, new_row::oid, new_row::text) then return false; end if;
  elsif (
    rowcall.relation(case when false then new_row end) <> no_table
    and name_hash = rowcall.name_hash(case when false then new_row end) and not rowcall.can_name_log()
  ) is not true then
    if not rowcall.is_genuine(
      table_id, name_hash, op, rowcall.relation(case when false then new_row end), pg_typeof(new_row)::text
    ) then return false; end if;
  end if;

  if op <> 't' then
    -- A repeatable-read writer may not see the table's oid. Then the sample is a null that is no constant.
    shape := case when rowcall.relation(case when false then new_row end) <> no_table
      then rowcall.shape(case when false then new_row end) else rowcall.shape(case when no_table <> 0 then new_row end) end;

    -- Below this size, not even the best-compressed row can be over the limit.
    if privacy is null and pg_column_size(new_row) + coalesce(pg_column_size(old_row), 0) < 100000 then
      row_text := textin(record_out(new_row));
      if op = 'u' then old_text := textin(record_out(old_row)); end if;
    else
      if op = 'u' then old_text := (rowcall.render(old_row, privacy, shape)).row_text; end if;
      select r.shape, r.row_text into shape, row_text from rowcall.render(new_row, privacy, shape) r;
      if op = 'u' and (row_text is null or old_text is null) then row_text := null; old_text := null; end if;
    end if;
    if row_text = old_text then return false; end if;
  end if;

  insert into rowcall.event (stream, table_id, op, shape, row_text, old_text, origin, cause, context)
  values (
    rowcall.stream(table_id, rowcall.era()), table_id, op, shape, row_text, old_text,
    nullif(current_setting('rowcall.origin', true), ''), nullif(current_setting('rowcall.cause', true), ''),
    -- Each row of the transaction carries it. Cut off, it is no JSON, and so reaches a handler as null.
    nullif(left(current_setting('rowcall.context', true), 8000), '')
  );

  -- The doorbell; src/core/2-wake/doorbell.ts has the other half.
  if not pg_try_advisory_xact_lock_shared(rowcall.lock_space(), 0) then
    if current_setting('rowcall.notify', true) is distinct from 'off' then
      perform pg_notify('rowcall', table_id::text);
    end if;
  end if;
  return false;
end $$;
