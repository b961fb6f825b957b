-- Whether a logged row has this value, written as a field of a record literal, at a place in its primary key.
create or replace function rowcall.has_key_part(record text, shape text, place int, field text) returns boolean
language plpgsql immutable parallel safe as $$
declare
  skipped int;
begin
  if coalesce(strpos(record, field || ',') + strpos(record, field || ')'), 0) = 0 then return false; end if;
  skipped := cardinality(string_to_array(split_part(shape, ',' || place || ']', 1), '],[')) - 1;
  record := coalesce(substring(record from '^\(' || repeat('(?:"(?:[^"]|"")*"|[^,"]*),', skipped) || '(.*)'), '');
  return starts_with(record, field || ',') or record = field || ')';
end $$;
