-- The verdict for the handler with `at`. It is owed a call for the time that each row ended with. A call is invented
-- if it came early, or if its row had been changed again before its time.
with calls as (
  select *, max(version) over (partition by id order by n rows between unbounded preceding and 1 preceding) as reached from reminded
)
select 'timed' as handler,
  (select count(due) from reminder)::int as events,
  (select count(*) from (select id, due from reminder where due is not null except select id, due from calls) missing)::int as lost,
  (select count(*) - count(distinct (id, due)) from calls)::int as repeated,
  (select count(distinct id) from calls where version < reached)::int as disordered,
  (select count(*) from calls c
    left join reminder_change asked on (asked.id, asked.version, asked.due) = (c.id, c.version, c.due)
    left join reminder_change next on (next.id, next.version) = (c.id, c.version + 1)
    where asked.id is null or c.at < c.due or next.committed_by < c.due)::int as invented
