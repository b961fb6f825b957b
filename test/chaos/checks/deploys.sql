-- The verdict for the handler that deploys change. It may be given more than it is owed, so its versions may have gaps.
with steps as (
  select id, version,
    max(version) over (partition by id order by n rows between unbounded preceding and 1 preceding) as reached
  from effect where handler = 'deployed'
)
select 'deployed' as handler,
  (select count(*) from owed)::int as events,
  (select count(*) from (table owed except select id, version from steps) missing)::int as lost,
  (select count(*) - count(distinct (id, version)) from steps)::int as repeated,
  (select count(distinct id) from steps where version < reached)::int as disordered,
  (select count(distinct (s.id, s.version)) from steps s left join gauge g using (id)
    where not coalesce(s.version between 1 and g.version, false))::int as invented
