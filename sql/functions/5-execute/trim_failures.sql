-- Keeps 20 errors for each of these events: the first, which often shows the cause, and the latest.
create or replace function rowcall.trim_failures(handler int, event_ids bigint[]) returns void
language plpgsql as $$
begin
  delete from rowcall.failure where ctid = any (array(
    select f.tid from unnest(event_ids) e(id), lateral (
      select ctid as tid, row_number() over (order by at) as n, count(*) over () as total
      from rowcall.failure where event_id = e.id and handler_id = handler
    ) f
    where f.n > 1 and f.n <= f.total - 19));
end $$;
