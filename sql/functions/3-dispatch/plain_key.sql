-- The key that keyOf in src/core/3-dispatch/key.ts gives a row, as an array of one. The two must agree, so this gives
-- null unless the row is short and the key's values are ASCII that needs no quotes, as most ids are.
create or replace function rowcall.plain_key(ordering jsonb, shape text, row_text text) returns bigint[]
language plpgsql immutable as $$
declare
  word constant bigint := x'ffffffff'::bigint;
  golden constant bigint := x'9e3779b1'::int;
  high bigint := x'811c9dc5'::bigint;
  low bigint := x'2545f491'::bigint;
  places int[];
  place int;
  fields text[];
  field text;
  unit int;
begin
  if ordering = '"none"' then return array[null]; end if;
  if ordering = '"table"' then return array[0]; end if;
  if row_text is null or octet_length(row_text) > 8000 then return null; end if;

  if ordering = '"row"' then
    places := array(
      select n from jsonb_array_elements(shape::jsonb) with ordinality c(col, n) where col->2 is not null order by col->2);
    if places = '{}' then return array[null]; end if;
  else
    places := array(
      select c.n from jsonb_array_elements(ordering->'by') with ordinality k(name, n)
      left join jsonb_array_elements(shape::jsonb) with ordinality c(col, n) on c.col->0 = k.name order by k.n);
  end if;

  -- A quoted field is cut down to quotes alone, so that no comma is left in it.
  fields := string_to_array(regexp_replace(left(substr(row_text, 2), -1), '"[^"]*"', '"', 'g'), ',');
  foreach place in array places loop
    field := fields[place];
    if (field ~ '^[!#-~]+$' and length(field) <= 100) is not true then return null; end if;
    for i in 1 .. length(field) + 1 loop
      unit := case when i <= length(field) then ascii(substr(field, i, 1)) else 65536 end;
      high := ((high # unit) * 16777619) & word;
      low := (((((low << 13) | (low >> 19)) & word) * golden) & word) # unit;
    end loop;
  end loop;
  return array[(high << 20) + (((low * golden) & word) >> 12) + 2];
end $$;
