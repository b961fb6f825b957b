-- The one clock by which all workers judge which of two reads of an object began later.
create or replace function rowcall.clock_ms() returns numeric
language sql as $$ select extract(epoch from clock_timestamp()) * 1000 $$;
