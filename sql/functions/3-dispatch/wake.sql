-- Makes the first held event of each key due. The caller holds the handler's lock, and no job has these keys.
create or replace function rowcall.wake(handler int, keys bigint[]) returns void
language plpgsql
set enable_seqscan = off set enable_bitmapscan = off set jit = off set plan_cache_mode = force_generic_plan
as $$
begin
  update rowcall.held set due_at = now()
  where ctid = any (array(
    select head.ctid from (select distinct unnest(keys) as key) k,
      lateral (
        select w.ctid, w.due_at from rowcall.held w
        where w.key = k.key and w.handler_id = handler order by w.position limit 1
      ) head
    where head.due_at is null
  ));
end $$;
