-- Which of these keys are busy: in a job, or kept by a dead letter. Only a busy key has events held.
-- Retries can be many, but each has only one key, and is found by it.
create or replace function rowcall.busy_keys(handler int, keys bigint[]) returns bigint[]
language plpgsql stable as $$
#variable_conflict use_variable
begin
  keys := array_remove(keys, null);
  if keys = '{}' then return keys; end if;
  return array(
    (select unnest(keys) intersect select unnest(j.keys) from rowcall.job j where j.handler_id + 0 = handler and j.only_key is null)
    union all select j.only_key from rowcall.job j where j.handler_id + 0 = handler and j.only_key = any (keys)
    union all select d.key from rowcall.dead_letter d where d.handler_id = handler and d.holds_key and d.key = any (keys)
  );
end $$;
