-- Which of these keys have events held. Usually few keys have any, however many events those are, and then
-- it is quicker to list them than to look up each key of a page.
create or replace function rowcall.held_keys(handler int, keys bigint[]) returns bigint[]
language plpgsql stable
set enable_seqscan = off set enable_bitmapscan = off set jit = off set plan_cache_mode = force_generic_plan
as $$
declare
  few int := cardinality(keys) / 8 + 1;
  listed bigint[];
begin
  listed := array(
    with recursive found as (
      (select w.key from rowcall.held w where w.handler_id = handler and w.key is not null order by w.key limit 1)
      union all
      select n.key from found f, lateral (
        select w.key from rowcall.held w where w.handler_id = handler and w.key > f.key order by w.key limit 1
      ) n
    )
    select key from found limit few
  );
  if cardinality(listed) = 0 then return listed; end if;
  if cardinality(listed) < few then return array(select key from unnest(listed) key where key = any (keys)); end if;
  return array(
    select k.key from (select distinct unnest(keys)) k(key)
    where exists (select from rowcall.held w where w.key = k.key and w.handler_id = handler offset 0)
  );
end $$;
