-- Whether a logged row has this value, written as a field of a record literal, at a place in its primary key.
create or replace function rowcall.has_key_part(record text, shape text, place int, field text) returns boolean
language plpgsql immutable parallel safe as $$
declare
  skipped int;
begin
  if coalesce(strpos(record, field || ',') + strpos(record, field || ')'), 0) = 0 then return false; end if;
  select n - 1 into skipped from json_array_elements(shape::json) with ordinality s(c, n) where c->>2 = place::text;
  record := coalesce(substring(record from '^[(]' || repeat('(?:"(?:[^"]|"")*"|[^,"]*),', skipped) || '(.*)'), '');
  return starts_with(record, field || ',') or record = field || ')';
end $$;
