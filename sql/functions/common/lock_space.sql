-- The first half of every advisory lock that Rowcall takes ("rowc" in ASCII). The second half is 0 for
-- the doorbell, a handler's id for its cursor and keys, -1 for install, -2 for pruning and -3 for recovery.
create or replace function rowcall.lock_space() returns int
language sql immutable as $$ select 1919907683 $$;
