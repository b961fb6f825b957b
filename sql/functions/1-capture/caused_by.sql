-- The name of the last handler in an event's `cause`. Any writer can set that, so it may be any text.
create or replace function rowcall.caused_by(cause text) returns text
language plpgsql stable strict as $$
begin
  return (select name from rowcall.handler where id = substring(cause from '(?:^|,)([0-9]{1,9})$')::int);
end $$;
