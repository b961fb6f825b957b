-- The place in line of the nth of some events that are held together. A turn from rowcall.turn puts them
-- behind all that are held already, and its negative puts them in front.
create or replace function rowcall.position(turn bigint, n bigint) returns bigint
language sql immutable as $$ select turn * 65536 + n $$;
