-- The verdict for each handler, from the source table and the effects alone.
--
-- A handler without `transaction` may repeat an event, but never after a later one of the same key.
-- $1 lists the handlers, each of which takes the rows whose id is a multiple of its `every`.
with handlers as (
  select handler, (select coalesce(sum(version), 0)::int from counter where id % every = 0) as events
  from json_to_recordset($1) h(handler text, every int)
),
steps as (
  select handler, id, version,
    coalesce(max(version) over (partition by handler, id order by n rows between unbounded preceding and 1 preceding), 0) as reached
  from effect
),
distinct_effects as (select handler, id, version, count(*) as times from effect group by 1, 2, 3)
select h.handler, h.events,
  (h.events - (
    select count(*) from distinct_effects e join counter c using (id) where e.handler = h.handler and e.version <= c.version
  ))::int as lost,
  (select coalesce(sum(times - 1), 0) from distinct_effects e where e.handler = h.handler)::int as repeated,
  (select count(distinct id) from steps s where s.handler = h.handler and version not in (reached, reached + 1))::int as disordered,
  (select count(*) from distinct_effects e left join counter c using (id)
    where e.handler = h.handler and not coalesce(e.version between 1 and c.version, false))::int as invented
from handlers h
