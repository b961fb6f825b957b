-- A stream is one table's events within one era, and transaction ids compare only within a stream.
-- Era 0 is for backfilled rows.
create or replace function rowcall.stream(table_id int, era bigint) returns bigint
language sql immutable as $$ select (table_id::bigint << 32) | era $$;
