-- One row for each synced collection. Public: columns may be added at the end, but never changed.
create or replace view rowcall.sync_status as
select
  c.source,
  c.name as collection,
  c.table_name as "table",
  s.account,
  scan.runs > 0 as imported,
  scan.runs + coalesce(feed.runs, 0) as runs,
  c.objects,
  c.changes,
  synced.at as synced_at,
  date_part('epoch', now() - coalesce(synced.at, least(s.started_at, now()))) as lag_seconds,
  failed.last_error,
  failed.last_error_at
from rowcall.collection c
join rowcall.source s on s.name = c.source
join rowcall.pass scan on (scan.source, scan.kind, scan.subject) = (c.source, 'scan', c.scanned_with)
left join rowcall.pass feed on (feed.source, feed.kind, feed.subject) = (c.source, 'feed', c.feed)
cross join lateral (select case when scan.runs > 0 then greatest(scan.synced_to, feed.synced_to) end as at) synced
left join lateral (
  select p.last_error, p.last_error_at from rowcall.pass p
  where p.source = c.source and p.active and p.last_error is not null
    and (p.kind = 'setup' or p.subject = case p.kind when 'feed' then c.feed else c.scanned_with end)
  order by p.last_error_at desc limit 1
) failed on true
where c.active;
