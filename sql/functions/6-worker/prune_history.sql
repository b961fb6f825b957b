-- Deletes one batch of the records that have outlived the log. Returns whether there may be more.
create or replace function rowcall.prune_history(days float8) returns boolean
language plpgsql set jit = off set plan_cache_mode = auto as $$
declare
  cutoff timestamptz := rowcall.cutoff(null, days);
begin
  delete from rowcall.receipt
  where ctid = any (array(select ctid from rowcall.receipt where at < cutoff order by at limit 5000 for update skip locked));
  if found then return true; end if;

  delete from rowcall.seen_notice
  where ctid = any (array(select ctid from rowcall.seen_notice where at < now() - interval '4 days' limit 5000 for update skip locked));
  if found then return true; end if;

  delete from rowcall.mutation
  where ctid = any (array(
    select ctid from rowcall.mutation m
    where sent_at < least(cutoff, now() - interval '7 days')
      and not exists (select from rowcall.event e where e.table_id = m.table_id and e.id = m.event_id offset 0)
    limit 5000 for update skip locked
  ));
  return found;
end $$;
