-- How many rows differ from the last event that the batch handler had for them, in any value.
with last_events as (
  select id, jsonb_populate_record(null::counter, replace(image, '_renamed":', '":')::jsonb) as event
  from effect where n in (select max(n) from effect where handler = 'batch' group by id)
)
select count(*)::int as stale
from counter c full join last_events e using (id),
  -- Dropping `extra` and adding it again empties it with no event.
  lateral (select case when c.extra is null then 'extra' else '' end as ignored) i
where to_jsonb(c) - ignored is distinct from to_jsonb(e.event) - ignored
