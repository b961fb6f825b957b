-- Whether a logged row's primary key begins with these values, each written as a field of a record literal.
create or replace function rowcall.has_key(record text, shape text, fields text[]) returns boolean
language plpgsql immutable parallel safe as $$
declare
  field text;
begin
  -- Far cheaper than reading the shape.
  foreach field in array fields loop
    if coalesce(strpos(record, field || ',') + strpos(record, field || ')'), 0) = 0 then return false; end if;
  end loop;
  return fields = array(
    select rowcall.record_field(record, k.skipped) from rowcall.key_parts(shape) k where k.place <= cardinality(fields) order by k.place);
end $$;

-- Each part of a shape's primary key, and how many columns come before it.
create or replace function rowcall.key_parts(shape text) returns table (place int, skipped int)
language sql immutable parallel safe as $$
  select (c->>2)::int, n::int - 1 from json_array_elements(shape::json) with ordinality s(c, n) where c->>2 <> '0'
$$;

-- The field of a record literal that follows `skipped` others, as it is written there.
create or replace function rowcall.record_field(record text, skipped int) returns text
language sql immutable parallel safe as $$
  select case
    -- Only a field in quotes can have a comma or a bracket in it.
    when skipped = 0 and record not like '("%' or strpos(record, '"') = 0
      then btrim(split_part(record, ',', skipped + 1), '()')
    else substring(record from '^[(]' || repeat('(?:"(?:[^"]|"")*"|[^,"]*),', skipped) || '("(?:[^"]|"")*"|[^,")]*)[,)]')
  end
$$;
