-- A job's unfinished events, in order, in the columns of rowcall.read. Stops after max_bytes.
create or replace function rowcall.load(job_id bigint, max_bytes int)
returns table (
  id bigint, op "char", at bigint, shape text, row_text text, old_text text, origin text, cause text,
  index bigint, key bigint, attempts int, crashes int, strikes int
)
language plpgsql stable
set enable_seqscan = off set enable_bitmapscan = off set jit = off set plan_cache_mode = force_generic_plan
as $$
begin
  return query
  select p.id, p.op, p.at, p.shape, p.row_text, p.old_text, p.origin, p.cause,
    p.index, p.key, p.attempts, p.crashes, p.strikes
  from (
    select e.id, e.op, rowcall.epoch_ms(e.at) as at, nullif(e.shape, lag(e.shape) over w) as shape,
      e.row_text, e.old_text, e.origin, e.cause, item.index, item.key,
      coalesce(item.attempts, 0) + j.crashes as attempts, j.crashes,
      case when j.suspect = item.index then j.strikes else 0 end as strikes,
      sum(coalesce(octet_length(e.row_text), 0) + coalesce(octet_length(e.old_text), 0))
        over (w rows between unbounded preceding and 1 preceding) as bytes_before
    from rowcall.job j
    join rowcall.cursor c on c.handler_id = j.handler_id,
    unnest(j.event_ids, j.keys, j.attempts) with ordinality item(id, key, attempts, index),
    lateral (select * from rowcall.event e where e.table_id = c.table_id and e.id = item.id offset 0) e
    where j.id = job_id and item.index > j.done
    window w as (order by item.index)
  ) p
  where coalesce(p.bytes_before, 0) < max_bytes
  order by p.index;
end $$;
