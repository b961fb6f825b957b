-- Some encodings can hold bytes that have no UTF-8, and Postgres fails a query that would send them. This gives
-- such text with "?" for all that is not ASCII. Where every byte converts, the planner makes it the text itself.
create or replace function rowcall.sendable(given text) returns text
language sql stable as $$ select case when rowcall.always_converts() then given else rowcall.converted(given) end $$;

-- An event's op, in upper case if its row cannot be sent as it is. Under a Turkish locale, release 0.1 logged an insert
-- as the first byte of a dotless i, or of what stood in for one.
create or replace function rowcall.sendable_op(e rowcall.event) returns "char"
language sql stable as $$
  select (case when e.op::int in (-60, -3, 26) then ascii('i') when e.op::int between 97 and 122 then e.op::int else ascii('x') end
    - case when rowcall.always_converts() then 0
      when rowcall.converted(concat(e.shape, e.row_text, e.old_text)) = concat(e.shape, e.row_text, e.old_text) then 0 else 32 end
  )::"char"
$$;

create or replace function rowcall.always_converts() returns boolean
language plpgsql immutable as $$ begin return getdatabaseencoding() in ('UTF8', 'LATIN1'); end $$;

create or replace function rowcall.converted(given text) returns text
language plpgsql stable strict as $$
begin
  perform convert_to(given, 'UTF8');
  return given;
exception when untranslatable_character or character_not_in_repertoire then
  return regexp_replace(given, '[^[:ascii:]]', '?', 'g');
end $$;
