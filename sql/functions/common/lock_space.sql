-- The first half of the doorbell's advisory lock ("rowc" in ASCII). The second is 0.
create or replace function rowcall.lock_space() returns int
language sql immutable as $$ select 1919907683 $$;
