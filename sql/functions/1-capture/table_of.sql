-- The id of the watched table that one of Rowcall's triggers was made for.
create or replace function rowcall.trigger_table(trigger_name name) returns int
language sql immutable as $$ select substring(trigger_name from '^00_rowcall_(?:[a-z]+_)?([0-9]{1,9})$')::int $$;

-- The table that has a watched table's triggers, whatever it is called now. Others that have them are copies.
-- Oids do not survive a restore, so then it goes by name or, if it was renamed as well, by age.
create or replace function rowcall.table_of(t rowcall.watched_table) returns oid
language plpgsql stable as $$
begin
  if exists (select from pg_trigger where tgrelid = t.relation and starts_with(tgname, '00_rowcall_') and rowcall.trigger_table(tgname) = t.id) then
    return t.relation;
  end if;
  return (
    select c.oid from pg_trigger join pg_class c on c.oid = tgrelid join pg_namespace n on n.oid = c.relnamespace,
      format('%I.%I', n.nspname, c.relname) qualified
    where starts_with(tgname, '00_rowcall_') and rowcall.trigger_table(tgname) = t.id and tgparentid = 0
      and (qualified = t.name or split_part(t.trigger_version, ':', 1) <> rowcall.era()::text)
    order by qualified = t.name desc, c.oid limit 1
  );
end $$;
