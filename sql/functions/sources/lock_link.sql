-- Locks a name until the transaction ends. Any role could hold an advisory lock, so this inserts a row instead:
-- another insert of the same key waits for the transaction, even though the row is deleted at once.
create or replace function rowcall.lock_link(source_name text, lock_name text) returns void
language plpgsql set enable_seqscan = off as $$
declare
  added tid;
begin
  insert into rowcall.seen_notice (source, id) values (source_name, 'lock ' || hashtextextended(lock_name, 0))
  returning ctid into added;
  delete from rowcall.seen_notice where ctid = added;
end $$;
