-- Those of these characters, each given as its UTF-8 in hex, that the database's encoding would refuse or change.
create or replace function rowcall.unstorable(characters text[]) returns setof text
language plpgsql stable as $$
declare
  hex text;
begin
  foreach hex in array characters loop
    begin
      if convert_to(convert_from(decode(hex, 'hex'), 'UTF8'), 'UTF8') <> decode(hex, 'hex') then return next hex; end if;
    exception when untranslatable_character or character_not_in_repertoire then
      return next hex;
    end;
  end loop;
end $$;
